"""The records of downscaling and its copula, in format 3. `description` says how a record is written."""

from typing import Any

from jaxpost._io.models.record_types import model, parts

MODELS = {
    **model("copula.Fit", "range nugget height_scale score status kernel distance mixing"),
    **model(
        "downscaling.Model",
        "weights grid training_loss validation_loss calibration normalisation terrain architecture steps "
        "names",
    ),
    **model("downscaling.GLM", "fits grid context variables"),
}

PARTS = {
    **parts(
        "downscaling",
        grid="y x coarse_y coarse_x",
        architecture="channels memory heads kernel coarse_kernel embedding input_dropout recurrent_dropout "
        "link days patch",
        normalisation="centre spread",
    ),
}

ADDED_IN_3: dict[str, dict[str, Any]] = {}
"""For each record, the fields that format 2 lacks, with the values that its files get."""
