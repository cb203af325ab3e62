import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpost as jp
from jaxpost.distributions import ModifiedCholesky, Normal
from jaxpost.plots import _joint
from tests.distributions.joint import dense_covariance, parameters

X = np.array([3, 1, 2, 1, np.nan, 2])


def example(batch, count=4):
    """A forecast, its variances and its correlations."""
    loc, positive, band = parameters(np.random.default_rng(0), batch, count, 2)
    covariance = dense_covariance(ModifiedCholesky, positive, band)
    variance = covariance.diagonal(axis1=-2, axis2=-1)
    return (
        ModifiedCholesky(loc, positive, band),
        variance,
        covariance / np.sqrt(variance[..., None] * variance[..., None, :]),
    )


def test_variances_are_averaged_at_each_x_without_the_missing_cases():
    forecast, variance, _ = example((6,))
    forecast.loc[5, 0] = np.nan
    ax = jp.plots.lead_variances(X, forecast, leads=[3, 1], labels=["a", "b", "c", "$^$"])
    assert_allclose(ax.lines[0].get_data(), [[1, 2, 3], [variance[[1, 3], 3].mean(), *variance[[2, 0], 3]]])
    assert [line.get_label() for line in ax.lines] == [r"\$^\$", "b"]
    assert not ax.collections


def test_a_posterior_gets_a_median_and_a_band(monkeypatch):
    monkeypatch.setattr(_joint, "_VALUES_PER_CALL", 120)  # five draws at a time
    forecast, _, correlation = example((10, 6))
    ax = jp.plots.lead_correlations(np.arange(6), forecast, pairs=[(3, 0), (1, 2)], level=0.8)
    for line, band, draws in zip(
        ax.lines, ax.collections, (correlation[..., 0, 3], correlation[..., 1, 2]), strict=True
    ):
        assert_allclose(line.get_ydata(), np.median(draws, 0))
        heights = np.unique(band.get_paths()[0].vertices[:, 1])
        assert_allclose(heights, np.sort(np.quantile(draws, [0.1, 0.9], 0), None))


def test_many_leads_get_a_colour_bar_for_a_legend():
    forecast, _, correlation = example((6,), 14)
    ax = jp.plots.lead_correlations(np.datetime64("2020-01-01") + np.arange(6), forecast, lag=2)
    assert_allclose([line.get_ydata() for line in ax.lines], correlation.diagonal(2, 1, 2).T)
    assert ax.get_legend() is None
    assert ax.figure.axes[1].get_yticklabels()[0].get_text() == "0, 2"


def test_the_heat_map_shows_one_case_averaged_over_the_draws():
    forecast, _, correlation = example((10, 6))
    assert_allclose(jp.plots.correlation_matrix(forecast, 4).images[0].get_array(), correlation[:, 4].mean(0))


def test_bad_arguments_are_named():
    forecast, plots = example((6,))[0], jp.plots
    for message, call in {
        "x must be": lambda: plots.lead_variances(X[1:], forecast),
        "labels must name": lambda: plots.lead_variances(X, forecast, labels="ab"),
        "lag must be less": lambda: plots.lead_correlations(X, forecast, lag=4),
        "not both": lambda: plots.lead_correlations(X, forecast, lag=1, pairs=[(0, 1)]),
        "list of pairs": lambda: plots.lead_correlations(X, forecast, pairs=(0, 1)),
        "case must pick": lambda: plots.correlation_matrix(forecast),
        "case must be a position": lambda: plots.correlation_matrix(forecast, 6),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="must be a ModifiedCholesky"):
        plots.lead_variances(X, Normal(X, 1.0))
    with pytest.raises(TypeError, match="marginal"):
        plots.fan(X, forecast)
