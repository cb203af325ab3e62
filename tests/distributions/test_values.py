"""Every method against SciPy, in the bulk, the far tails and outside the support."""

import functools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.distributions.laws import INF, KINDS, SYMMETRIC
from tests.distributions.programs import LEVELS, cases, run
from tests.support import shared_file

each_kind = pytest.mark.parametrize("name", KINDS)
TOLERANCE = {"float32": 2e-5, "float64": 1e-9}

# From scoringRules 1.1.1.
TYPED_ROWS = [
    ("normal", 0, 0.5, 2.2, None, -INF, INF, 0.559269165792719, 1.73322233984993),
    ("logistic", 0.3, -4, 0.6, None, -INF, INF, 3.70092591239696, 6.65738423022894),
    ("student", 0, 0.5, 0.6, 4.5, -INF, INF, 0.30328906195181, 0.857893839985363),
    ("student", 0.3, -4, 2.2, 4.5, -INF, INF, 2.97261997080829, 3.45270835739057),
    ("censored_normal", 0, 0.5, 2.2, None, 0, INF, 0.405990685091431, 0.891340007806621),
    ("censored_normal", 12, -4, 0.6, None, 0, 12, 11.9999999999977, 359.759309774876),
    ("censored_logistic", 12, 0.5, 2.2, None, 0, INF, 9.00999407967306, 6.02643766487218),
    ("truncated_normal", 0, 0.5, 2.2, None, 0, INF, 1.16672331117765, 1.20541019292255),
    ("truncated_normal", 12, 0.5, 0.6, None, 0, INF, 11.0314479979108, 183.862610193804),
    ("truncated_logistic", 0.3, -4, 0.6, None, 0, INF, 0.12797313228807, -0.0105542611270764),
    ("truncated_logistic", 2.5, 3, 0.6, None, 0, INF, 0.334782078857352, 1.03756199294663),
    ("lognormal", 2.5, 0.25, 0.2, None, -INF, INF, 1.04283187972859, 5.77508309491219),
]


def check_table(table, dtype):
    for name, rows in table.groupby("family"):
        extra = ["df"] if name == "student" else ["lower", "upper"] if "_" in name else []
        got = run(name, rows["y"], 0.5, rows[["loc", "scale", *extra]].to_numpy(float).T, dtype)
        tolerance = TOLERANCE[dtype.name]
        assert_allclose(got["crps"], rows["crps"], rtol=tolerance, atol=1e-14, err_msg=name)
        # The table's own log score is 4e-6 out where a normal is truncated 6.7 scales from its centre.
        rounded = (name == "truncated_normal") & (rows["loc"] / rows["scale"] < -6)
        error = np.abs(got["log_prob"] + rows["logs"])
        assert (error <= tolerance * (1 + rows["logs"].abs()) + 5e-6 * rounded).all(), name


def test_typed_reference_scores(dtype):
    columns = ["family", "y", "loc", "scale", "df", "lower", "upper", "crps", "logs"]
    check_table(pd.DataFrame(TYPED_ROWS, columns=columns), dtype)


def test_all_reference_scores(dtype):
    check_table(pd.read_csv(shared_file("reference/scores.csv")), dtype)


@functools.cache
def expected(name):
    _, laws, y = cases(name)
    with np.errstate(all="ignore"):
        mean, variance = np.array([law.moments() for law in laws]).T
        return {
            "log_prob": [law.log_prob(row) for law, row in zip(laws, y, strict=True)],
            "cdf": [law.cdf(row) for law, row in zip(laws, y, strict=True)],
            "crps": [law.crps(row) for law, row in zip(laws, y, strict=True)],
            "mean": mean,
            "variance": variance,
        }


@each_kind
def test_density_cdf_and_crps_match_scipy(name, dtype):
    parameters, _, y = cases(name)
    got, want, tolerance = run(name, y, 0.5, parameters, dtype), expected(name), TOLERANCE[dtype.name]
    assert_allclose(got["log_prob"], want["log_prob"], rtol=tolerance, atol=tolerance)
    assert_allclose(got["crps"], want["crps"], rtol=tolerance, atol=1e-30)
    # Next to the bound of a truncated distribution the error is absolute; elsewhere it is relative.
    floor = tolerance / 20 if name.startswith("truncated") else 1e-30
    assert_allclose(got["cdf"], want["cdf"], rtol=tolerance, atol=floor)


@each_kind
def test_moments_match_quadrature(name, dtype):
    parameters, want = cases(name)[0][..., 0], expected(name)
    got = run(name, 0.0, 0.5, parameters, dtype)
    if name == "student":
        df = parameters[2]
        want = {
            "mean": np.where(df > 1, parameters[0], np.nan),
            "variance": np.select([df > 2, df > 1], [want["variance"], INF], np.nan),
        }
    if name == "gev":
        want = {
            key: np.where(parameters[2] < 1 / power, want[key], INF)
            for key, power in [("mean", 1), ("variance", 2)]
        }
    assert_allclose(got["mean"], want["mean"], rtol=TOLERANCE[dtype.name], atol=1e-14, equal_nan=True)
    assert_allclose(
        got["variance"], want["variance"], rtol=30 * TOLERANCE[dtype.name], atol=1e-30, equal_nan=True
    )


@each_kind
def test_quantile_inverts_scipys_cdf(name, dtype):
    parameters, laws, _ = cases(name)
    quantiles, tolerance = run(name, 0.0, LEVELS, parameters, dtype)["quantile"], TOLERANCE[dtype.name]
    for law, x in zip(laws, quantiles, strict=True):
        margin = tolerance * (np.abs(x) + (name != "zero_gamma") * (x[4] - x[2])) * 3 + 1e-36
        with np.errstate(all="ignore"):
            assert (law.cdf(x - margin) <= LEVELS).all()
            assert (law.cdf(x + margin) >= LEVELS).all()


@each_kind
def test_ends_of_the_line_and_of_the_levels(name):
    parameters, laws, _ = cases(name)
    got = run(name, [-INF, INF, INF, INF], [0, 1, -0.1, 1.1], parameters)
    assert (got["log_prob"] == -INF).all()
    assert (got["crps"] == INF).all()
    assert (got["cdf"] == [0, 1, 1, 1]).all()
    assert_array_equal(got["quantile"], [[law.knots[0], law.knots[-1], np.nan, np.nan] for law in laws])


@each_kind
def test_invalid_or_missing_parameters_give_nan(name):
    good = np.array(KINDS[name].rows[0], float)
    rows = np.vstack([KINDS[name].invalid, np.where(np.eye(len(good)), np.nan, good)])
    assert np.isnan(list(run(name, 0.5, 0.5, rows.T).values())).all()


@pytest.mark.parametrize("name", SYMMETRIC)
def test_zero_scale_is_a_point_mass(name):
    loc = np.array([[-1], [0.5], [4]])
    extra = [3] if name == "student" else [0, 2] if "_" in name else []
    point = np.exp(loc) if name == "lognormal" else np.clip(loc, 0, 2) if "_" in name else loc
    y = np.array([-2, 0.25, 1, 3])
    got = run(name, y, 0.3, [loc, 0, *extra])
    assert_allclose(got["crps"], np.abs(y - point))
    assert_array_equal(got["cdf"], y >= point)
    assert_allclose(got["quantile"], point + 0 * y)
    assert_allclose(got["mean"], point + 0 * y)
    assert (got["variance"] == 0).all()
    assert (got["log_prob"] == -INF).all()


def test_zero_gamma_when_always_dry_or_always_wet():
    got = run("zero_gamma", [0, 2], [0.5, 0.75], [[[0], [1]], 1, 1])
    assert_allclose(got["log_prob"], [[0, -INF], [-INF, -2]])
    assert_allclose(got["crps"], [[0, 2], [0.5, 0.5 + 2 * np.exp(-2)]])
    assert_allclose(got["quantile"], [[0, 0], np.log([2, 4])])


def test_a_gamma_with_no_shift_is_never_dry():
    y, q = np.array([-1, 0, 0.5, 9]), np.array([0.01, 0.3, 0.5, 0.9])
    got, want = run("shifted_gamma", y, q, [2, [[1], [4]], 0]), run("zero_gamma", y, q, [1, 2, [[0.25], [4]]])
    assert_allclose(list(got.values()), list(want.values()), rtol=1e-12)


def test_a_gev_beyond_the_end_of_its_support():
    all_dry = run("censored_gev", [0, 2], 0.99, [-8, 1, -0.25, 0, INF])
    assert_allclose(all_dry["crps"], [0, 2], atol=1e-14)
    assert_array_equal(
        [all_dry[name] for name in ("log_prob", "cdf", "quantile")], [[0, -INF], [1, 1], [0, 0]]
    )
    assert (run("gev", 0.0, 0.5, [0, 1, [2, 3]])["crps"] == INF).all()


def test_student_with_extreme_df(dtype):
    y, q = np.array([-3, 0.5, 2]), np.array([0.01, 0.5, 0.8])
    got, normal = run("student", y, q, [1, 2, INF], dtype), run("normal", y, q, [1, 2], dtype)
    assert_allclose(list(got.values()), list(normal.values()), rtol=TOLERANCE[dtype.name])
    assert (run("student", y, q, [1, 2, 0.5], dtype)["crps"] == INF).all()


@given(
    st.sampled_from([name for name in SYMMETRIC if "_" in name]),
    st.floats(-30, 30),
    st.floats(0.1, 10),
    st.floats(0.01, 20),
)
def test_mirroring_a_bounded_distribution_mirrors_its_results(name, loc, scale, width):
    y, q = np.linspace(-1, width + 1, 9), np.linspace(0.1, 0.9, 9)
    got, mirrored = run(name, y, q, [loc, scale, 0, width]), run(name, -y, 1 - q, [-loc, scale, -width, 0])
    for method, sign in ("log_prob", 1), ("crps", 1), ("variance", 1), ("mean", -1), ("quantile", -1):
        assert_allclose(got[method], sign * mirrored[method], rtol=1e-7, atol=1e-12)


@given(st.floats(0.05, 1), st.floats(0.01, 100), st.floats(-4, 1))
def test_zero_gamma_cdf_undoes_its_quantile(p_wet, mean, log_dispersion):
    parameters, q = [p_wet, mean, 10**log_dispersion], np.linspace(0.01, 0.99, 15)
    back = run("zero_gamma", run("zero_gamma", 0.0, q, parameters)["quantile"], q, parameters)["cdf"]
    assert_allclose(back, np.maximum(q, 1 - p_wet), rtol=1e-10)
