import jax
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxpost import Status, spatial
from tests.spatial import reference
from tests.spatial.reference import draw, errors_in_se, grid
from tests.support import counting_compilations, real_storms, shared_file

GRID = grid(16, 15, 12.0)


@pytest.fixture(scope="module")
def fields():
    """Three sizes that share a compilation: a grid, scattered points, and a grid with missing pixels."""
    rng = np.random.default_rng(1)
    coords = [GRID, rng.uniform(0, 200, (150, 2)), GRID]
    values = [draw(rng, each, 2.0, 50.0) for each in coords]
    values[2][rng.random(240) < 0.25] = np.nan
    return values, coords


def observed(fields):
    return [(y[~np.isnan(y)], c[~np.isnan(y)]) for y, c in zip(*fields, strict=True)]


def test_exact_fits_match_scipy_and_the_analytic_hessian(fields):
    fits = spatial.fit(*fields, "exact")
    for fit, (y, coords) in zip(fits, observed(fields), strict=True):
        assert (fit.status, fit.n, fit.nugget) == (Status.OK, len(y), 0)
        assert_allclose([fit.variance, fit.range], reference.maximise(y, coords, [2, 50]), rtol=1e-5)
        assert_allclose(fit.loglik, reference.log_likelihood(y, coords, fit.variance, fit.range))
        assert_allclose(fit.information, reference.exponential_information(y, coords, fit.theta), rtol=1e-6)
        assert_allclose(fit.mean_square, np.mean(y**2))


@pytest.mark.slow
@pytest.mark.parametrize(("method", "nugget"), [("vecchia", False), ("exact", True)])
def test_an_optax_optimiser_finds_the_same_maximum(fields, method, nugget, rng):
    values, kernel = [y + nugget * rng.normal(size=len(y)) for y in fields[0]], spatial.Matern(nugget=nugget)
    newton = spatial.fit(values, fields[1], method, kernel=kernel)
    fits = spatial.fit(values, fields[1], method, kernel=kernel, optimizer=optax.lbfgs())
    assert fits.converged.all()
    assert_allclose(fits.theta, newton.theta, atol=1e-4)
    assert_allclose(fits.information, newton.information, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, optax.sgd(1e-3)])
def test_a_search_that_is_cut_short_says_so(fields, optimizer):
    assert (spatial.fit(*fields, optimizer=optimizer, max_steps=1).status == Status.NOT_CONVERGED).all()


@pytest.mark.parametrize("method", ["vecchia", "exact"])
@pytest.mark.slow
def test_a_padded_batch_equals_fits_of_the_observed_pixels_one_at_a_time(fields, method):
    fits = spatial.fit(*fields, method)
    with counting_compilations() as compiled:
        alone = [spatial.fit([y[::-1]], [coords[::-1]], method) for y, coords in observed(fields)]
    assert compiled == []
    assert_allclose(fits.theta, [fit.theta[0] for fit in alone], rtol=1e-9)
    assert_allclose(fits.information, [fit.information[0] for fit in alone], rtol=1e-6)


def test_vecchia_is_close_to_exact_in_any_units(fields, dtype):
    with jax.enable_x64(True):
        exact = jax.tree.map(np.asarray, spatial.fit(*fields, "exact"))
    values, coords = fields
    fits = spatial.fit([1e-6 * y.astype(dtype) for y in values], [1000 * c + 5e6 for c in coords])
    theta = np.asarray(fits.theta) - np.log([1e-15, 1e-12])
    assert fits.theta.dtype == fits.information.dtype == dtype
    assert fits.converged.all()
    assert errors_in_se(theta, exact.theta, exact.information).max() < 0.1
    assert_allclose(fits.information, exact.information, rtol=0.1)


@pytest.mark.parametrize("method", ["vecchia", pytest.param("exact", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_smooth_kernel_with_a_nugget_matches_scipy(method, rng):
    # With every earlier point a neighbour, Vecchia's likelihood is exact.
    coords, kernel = rng.uniform(0, 100, (19, 2)), spatial.Matern(1.5, nugget=True)
    coords[:5] = coords[5:10]
    noisy, clean = draw(rng, coords, 2, 40, 0.2, nu=1.5), np.sin(coords[5:] / 25).sum(1)
    fits = spatial.fit([noisy, clean], [coords, coords[5:]], method, kernel=kernel, neighbours=18)
    assert fits.converged.all()
    best = reference.maximise(noisy, coords, [2, 40, 0.2], nu=1.5)
    assert_allclose([fits.variance[0], fits.range[0], fits.nugget[0]], best, rtol=1e-4)
    assert_allclose(
        [fits.variance[1], fits.range[1]], reference.maximise(clean, coords[5:], [2, 40], 1.5), rtol=1e-4
    )
    assert fits.nugget[1] < 1e-9

    def at(x):
        return reference.log_likelihood(noisy, coords, *np.exp([x[1], x[1] - x[0], x[2]]), nu=1.5)

    x, steps = np.array([*fits.theta[0], np.log(best[2])]), 1e-3 * np.eye(3)
    hessian = [[at(x + a + b) - at(x + a - b) - at(x - a + b) + at(x - a - b) for a in steps] for b in steps]
    assert_allclose(
        np.linalg.inv(fits.information[0]), np.linalg.inv(np.array(hessian) / -4e-6)[:2, :2], rtol=1e-3
    )


@pytest.mark.slow
def test_a_large_nugget_is_not_mistaken_for_a_short_range(rng):
    coords, kernel = grid(11, 11), spatial.Matern(3.5, nugget=True)
    fields = [draw(rng, coords, 1, 7, 1, nu=3.5) for _ in range(60)]
    at_truth = [reference.log_likelihood(y, coords, 1, 7, 1, nu=3.5) for y in fields]
    assert (spatial.fit(fields, coords, "exact", kernel=kernel).loglik > np.array(at_truth)).all()


@pytest.mark.slow
def test_chordal_fits_do_not_mind_the_date_line(rng):
    coords = rng.uniform([-3, 50], [3, 55], (200, 2))
    distance = np.asarray(spatial.distances(coords, distance="chordal"))
    y = np.linalg.cholesky(np.exp(-distance / 100)) @ rng.normal(size=200)
    fits = spatial.fit([y, y], [coords, coords % 360 - np.array([180, 0])], distance="chordal")
    assert_allclose(fits.theta[0], fits.theta[1], atol=0.02)
    assert errors_in_se(fits.theta[0], np.log([0.01, 1]), fits.information[0]) < 3


@pytest.mark.parametrize("method", ["vecchia", "exact"])
def test_a_bad_field_gets_a_status_and_spoils_no_other(fields, method):
    good, doubled = fields[0][0], np.vstack([GRID[:-1], GRID[:1]])
    cases = [
        (good, doubled, Status.COINCIDENT_POINTS),
        (0 * good, GRID, Status.CONSTANT_FIELD),
        (0 * good + 3, GRID, Status.CONSTANT_FIELD),
        (np.nan * good, GRID, Status.TOO_FEW_ROWS),
        (good[:0], GRID[:0], Status.TOO_FEW_ROWS),
        (np.append(good[1:], np.inf), GRID, Status.INVALID_INPUT),
        (good + 1000, GRID, Status.RANGE_AT_BOUND),
        ((-1.0) ** (GRID.sum(1) // 12), GRID, Status.RANGE_AT_BOUND),
        (good, GRID, Status.OK),
    ]
    values, coords, expected = zip(*cases, strict=True)
    fits = spatial.fit(values, coords, method)
    assert_array_equal(fits.status, expected)
    assert np.isnan(fits.theta[:6]).all()
    assert np.isfinite(fits.theta[6:]).all()
    assert_array_equal(fits.theta[-1], spatial.fit([good], [GRID], method).theta[0])


@pytest.mark.slow
def test_a_kernel_too_smooth_for_float32_says_so():
    with jax.enable_x64(False):
        fits = spatial.fit([np.sin(GRID / 90).sum(1)], [GRID], kernel=spatial.Matern(3.5))
    assert fits.status[0] == Status.NEAR_SINGULAR


def test_an_exact_fit_too_large_for_memory_is_refused_before_any_work():
    with (
        counting_compilations() as compiled,
        pytest.raises(ValueError, match=r"fields\[1\] has 300,000.*Vecchia"),
    ):
        spatial.fit([np.ones(240), np.ones(300_000)], [GRID, grid(600, 500)], "exact")
    assert compiled == []


@pytest.mark.parametrize(
    ("arguments", "settings", "message"),
    [
        ((np.ones(240), GRID), {}, r"pass \[field\]"),
        (([], []), {}, "one or more"),
        (([np.ones(240)], [GRID, GRID]), {}, "equally long"),
        (([np.ones(239)], [GRID]), {}, r"fields\[0\] must be \(240,\)"),
        (([np.ones(240)], [GRID[:, 0]]), {}, r"coords\[0\] must be \(n, 2\)"),
        (([np.ones(240)], [GRID]), {"distance": "chordal"}, "latitude beyond 90"),
        (([np.ones(240)], [GRID]), {"method": "dense"}, "vecchia, exact"),
        (([np.ones(240)], [GRID]), {"neighbours": 0}, "neighbours"),
    ],
)
def test_bad_arguments_are_named(arguments, settings, message):
    with pytest.raises(ValueError, match=message):
        spatial.fit(*arguments, **settings)


def test_fields_may_come_in_any_ordered_collection(fields):
    named, expected = dict(zip("abc", fields[0], strict=True)), spatial.fit(*fields)
    fits = spatial.fit(pd.Series(named), dict(enumerate(fields[1])).values())
    assert_array_equal(fits[pd.Series([True, False, True])].theta, expected[range(0, 3, 2)].theta)
    assert_array_equal(spatial.fit([named["a"]], GRID.tolist()).theta, expected.theta[:1])


def test_traced_coordinates_are_refused_with_the_cure():
    with pytest.raises(TypeError, match="Close over"):
        jax.jit(lambda coords: spatial.fit([np.ones(240)], [coords]))(GRID)


@pytest.mark.parametrize("method", ["vecchia", pytest.param("exact", marks=pytest.mark.slow)])
def test_real_storms_match_the_reference(method):
    rows = slice(None) if method == "vecchia" else [7, 9, 17]
    table, storms = pd.read_csv(shared_file("reference/storms_mle.csv")).iloc[rows], real_storms().iloc[rows]
    information = table[["h11", "h12", "h12", "h22"]].to_numpy().reshape(-1, 2, 2)
    fits = spatial.fit(list(storms["errors"]), list(storms["coords"]), method)
    errors = errors_in_se(fits.theta, table[["theta1", "theta2"]].to_numpy(), information)
    assert fits.converged.all()
    if method == "exact":
        assert errors.max() < 0.01
        assert_allclose(fits.information, information, rtol=0.01)
    else:
        assert np.median(errors) < 0.4
        assert errors.max() < 1
        se, exact_se = (
            np.sqrt(np.linalg.inv(each).diagonal(0, 1, 2)) for each in (fits.information, information)
        )
        assert_allclose(se, exact_se, rtol=0.25)
