"""The records of downscaling and its copula, in format 3. `description` says how a record is written."""

from typing import Any

from jaxpost._io.models.record_types import model, parts

MODELS = {
    **model("copula.Fit", "range nugget height_scale score status kernel distance mixing"),
    **model(
        "downscaling.Model",
        "weights grid training_loss validation_loss calibration normalisation terrain architecture steps "
        "names scaling cross_validated",
    ),
    **model("downscaling.GLM", "fits grid context variables"),
    **parts(
        "labelled.downscale",
        **{
            "labelled.downscale.Model": "network copula held_out rain rain_attributes predictors static "
            "static_values minutes dims in_degrees observed days"
        },
    ),
}

PARTS = {
    **parts(
        "downscaling",
        grid="y x coarse_y coarse_x",
        architecture="channels memory heads kernel coarse_kernel embedding input_dropout recurrent_dropout "
        "link days patch upsample",
        static_scaling="centre spread",
        normalisation="centre spread",
    ),
    **parts("labelled.downscale", downscaling_input="labels units mean deviation"),
}

ADDED_IN_3: dict[str, dict[str, Any]] = {
    "downscaling.Model": {"scaling": None, "cross_validated": False},
    "architecture": {"upsample": "first"},
}
"""For each record, the fields that format 2 lacks, with the values that its files get."""
