"""Format 3 of the model files: every kind of record, and its fields.

Files must open in every later release. So to change this table, raise `VERSION` and add a migration.

The header holds "format", "version", "sha256" and "model". The last is JSON, in which a value is:

    null, a boolean, a number or text         itself
    [...]                                     a tuple
    {"float": "inf"}                          a float that JSON lacks
    {"array": key, "dtype": name}             the tensor of that key; times are stored as integers
    {"list": [...]}, {"dict": {...}}          a list, or a dict with text as keys
    {"type": name, "fields": {...}}           a record of this table
    {"calibrator": name, "settings": {...}}   a user's calibrator, by its registered name

A field named "family" holds a registered name too.
"""

from jaxpost._io.models import downscaling_records, storm_records
from jaxpost._io.models.record_types import model, parts

VERSION = 3


MODELS = {
    **model(
        "emos.Fit",
        "coef se cov loglik n status family loss lower upper predictors has_spread scaling experience",
    ),
    **model(
        "additive.Fit",
        "coef cov loglik n status edf log_smoothing total_weight placements family loss lower upper "
        "parameters terms",
    ),
    **model("additive.Posterior", "coef divergences fit"),
    **model("multivariate.Fit", "coef loglik edf n status log_smoothing total_weight frame structure"),
    **model("multivariate.Posterior", "coef divergences fit"),
    **storm_records.MODELS,
    **downscaling_records.MODELS,
    **model(
        "labelled.Model",
        "scheme method columns rooted until series stations mean_range state summary verified masked "
        "trained_until has_own_periods reference sites ledger join",
    ),
}
"""The records that a file may be."""

RECORDS = {
    **MODELS,
    **model("emos.Regression", "scheme family loss lower upper min_rows"),
    **parts("additive", term="margins by", margin="name size period", placement="shift stretch means"),
    **model(
        "neural.Network",
        "family lower upper loss seed networks hidden learning_rate weight_decay refit_days min_rows",
    ),
    **model("blend.Blend", "parts half_life prior_times"),
    **parts("calibration", fit_summary="status rows loglik"),
    **parts(
        "neural",
        network_state="trained history shortest_lead",
        trained_network="networks scaling has_obs rows block decay",
        network_scaling="centre trend stretch shift slope size unit",
        history="own shared",
        events="key minute terms",
    ),
    **parts("blend", blend_state="parts series minute sums", blend_part="state status rows"),
    **parts(
        "emos",
        sliding="days",
        regularized="days steps first_steps",
        plus="days half_width years",
        smooth="days refit_days size",
        adaptive="days refit_days size half_life error_half_lives scale_half_life",
        regression_state="fit clock",
        window_fit="coef se loglik n status ranges cov experience",
        additive_fit="placements coef cov loglik n status ranges memory scaling sizes path experience",
        memory="coef unit sums",
        input_scaling="knees centre trend stretch low high covariance loadings",
    ),
    **parts(
        "labelled",
        columns="obs time lead members mean sd by pool missing date_order encoding issue_time member_id "
        "lead_unit forecast predictors other_members extras coords pools_runs runs units about sites",
        ledger="series station time obs mean spread members predictors",
        sites="keys coords",
        join="kind atlas lessons",
        join_atlas="ids coords distance",
        join_lesson="since hour leads dependence",
        join_gaussian="lead_factors places",
        join_kernel="shared weights ranges smoothness height_scale",
        join_matrix="shared ids values",
        join_templates="issued typical ids errors",
        unit="column given used",
        extra="name columns is_model",
        method="family lower upper transform loss",
    ),
    **parts(
        "multivariate",
        joint_frame="centre unit placements",
        joint_structure="kind order mean scale dependence entries smooth_scale smooth_dependence",
        smooth_in_lag="terms lag_size lead_size period",
        smooth_in_lead="terms lead_size period",
    ),
    **storm_records.PARTS,
    **downscaling_records.PARTS,
}
