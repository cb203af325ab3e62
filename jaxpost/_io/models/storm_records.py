"""The records of fields and storms, in format 3. `description` says how a record is written."""

from typing import Any

from jaxpost._io.models.record_types import model, parts

MODELS = {
    **model("spatial.Fit", "theta information nugget loglik mean_square n status kernel distance"),
    **model(
        "storms.Posterior",
        "coef covariance theta divergences status nugget_ratio evidence model levels kernel distance "
        "regression",
    ),
    **model("storms.Bias", "values knots spacing distance"),
    **parts(
        "labelled.storms", **{"labelled.storms.Model": "posterior columns names fingerprints heavy highest"}
    ),
}

PARTS = {
    **parts("spatial", matern="nu nugget"),
    **parts(
        "storms",
        storm_evidence="theta information design included",
        storm_regression="loc log_scale highest scales spacing",
    ),
}

ADDED_IN_3: dict[str, dict[str, Any]] = {"storms.Posterior": {"regression": None}}
"""For each record, the fields that format 2 lacks, with the values that its files get."""
