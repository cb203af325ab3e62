"""The special functions, over a wider range than the distributions' tests reach."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxpost._numerics.special import gamma, series, student
from jaxpost._numerics.special.normal import mean_excess


def tolerance(dtype, digits_lost=0):
    return (2e-6 if dtype == np.float32 else 1e-13) * 10**digits_lost


def test_mean_excess_and_its_slope(dtype):
    x = np.array([0, 0.3, 1, 2.5, 6, 1e3, 1e8], dtype)
    at = x.astype(float)
    exact = np.where(at < 10, np.sqrt(2 / np.pi) / special.erfcx(at / np.sqrt(2)) - at, 0)
    slope = (exact + at) * exact - 1
    far = 1 / at[5:]
    exact[5:], slope[5:] = far - 2 * far**3 + 10 * far**5, -(far**2) + 6 * far**4 - 50 * far**6
    got = jax.jit(jax.vmap(jax.value_and_grad(mean_excess)))(x)
    assert_allclose(got[0], exact, rtol=tolerance(dtype))
    assert_allclose(got[1], slope, rtol=tolerance(dtype, 1) + 1e-11)


def test_gamma_ratios(dtype):
    a = np.array([1e-3, 0.02, 0.5, 1.999, 2, 7, 1e4, 1e7], dtype)
    at = a.astype(float)
    stirling = special.gammaln(at) - (at - 0.5) * np.log(at) + at - 0.5 * np.log(2 * np.pi)
    half = special.gammaln(at + 0.5) - special.gammaln(at) - 0.5 * np.log(at)
    stirling[6:], half[6:] = 1 / (12 * at[6:]) - at[6:] ** -3 / 360, at[6:] ** -3 / 192 - 1 / (8 * at[6:])
    assert_allclose(jax.jit(gamma.stirling_error)(a), stirling, rtol=tolerance(dtype, 1))
    assert_allclose(jax.jit(gamma.log_half_step)(a), half, rtol=tolerance(dtype, 1))


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (series.exp_ratio, special.exprel),
        (series.exp_excess, lambda x: x * x / 2 * special.hyp1f1(1, 3, x)),
        (series.log_remainder, lambda x: special.hyp2f1(1, 2, 3, x) / 2),
    ],
)
def test_series_join_their_closed_forms(function, exact, dtype):
    x = np.array([-2, -0.26, -0.24, -0.041, -1e-9, 0, 0.039, 0.041, 0.24, 0.5], dtype)
    assert_allclose(jax.jit(function)(x), exact(x.astype(float)), rtol=tolerance(dtype))


def test_gamma_tails_and_quantiles_for_any_shape(dtype):
    a = np.geomspace(0.02, 1e4, 25).astype(dtype)[:, None]
    tail = np.array([1e-25, 1e-9, 1e-3, 0.1, 0.4, 0.5], dtype)
    below, above = np.r_[tail, 1 - tail], np.r_[1 - tail, tail]

    @jax.jit
    def there_and_back(a):
        u = gamma.quantile(below, above, a)
        return u, *gamma.probabilities(u, a)

    u, back_below, back_above = np.array(there_and_back(a), float)
    shape = a.astype(float)
    x = shape * np.exp(u)
    leading_term = np.exp(shape * np.minimum(np.log(shape) + u, 0) - special.gammaln(shape + 1))
    exact = np.where(x < 1e-100, leading_term, special.gammainc(shape, x))
    for got in back_below, exact:
        assert_allclose(got / below, 1, rtol=tolerance(dtype, 2))
    for got in back_above, np.where(x < 1e-100, 1 - exact, special.gammaincc(shape, x)):
        assert_allclose(got / above, 1, rtol=tolerance(dtype, 2))


def test_student_tails_and_quantiles_for_any_df(dtype):
    df = np.geomspace(1, 1e6, 25).astype(dtype)[:, None]
    q = np.array([1e-25, 1e-9, 1e-3, 0.1, 0.49, 0.5, 0.8], dtype)

    @jax.jit
    def there_and_back(df):
        z = student.quantile(q, df)
        return z, student.survival(-z, df)

    z, back = np.array(there_and_back(df), float)
    assert_allclose(back / q, 1, rtol=tolerance(dtype, 1.5))
    assert_allclose(stats.t.cdf(z, df.astype(float)) / q, 1, rtol=tolerance(dtype, 1.5))
