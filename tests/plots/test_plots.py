import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpost as jp
from jaxpost.additive import cyclic, tensor
from tests.labelled.tables import ROLES, station_table
from tests.support import DAY


@pytest.fixture
def network():
    return jp.synthetic.stations(jax.random.key(0), 3, 400, members=9)


def band_ends(ax, index=0):
    heights = np.concatenate([path.vertices[:, 1] for path in ax.collections[index].get_paths()])
    return heights.min(), heights.max()


def test_a_masked_obs_is_missing_and_a_forecast_may_broadcast(rng):
    obs, forecast = (
        rng.normal(size=(4, 50)),
        jp.distributions.Normal(np.zeros((4, 1)), 1 + np.arange(50) / 50),
    )
    obs[:, ::2] = np.nan
    masked = np.ma.masked_equal(np.nan_to_num(obs, nan=-999), -999)
    inside = np.abs(obs / forecast.scale)[:, 1::2] < stats.norm.ppf(0.975)
    assert jp.plots.coverage(masked, forecast).lines[0].get_ydata()[-1] == pytest.approx(inside.mean())
    assert np.max(jp.plots.spread_error(masked, forecast, 2).lines[0].get_ydata()) < 2
    event = np.ma.array([0, 1, 0, 1], mask=[0, 0, 1, 0])
    assert jp.plots.roc(event, [0.1, 0.6, 0.9, 0.7]).get_legend().texts[0].get_text() == "area 1.000"


def test_a_raw_forecast_alone_has_no_skill_to_draw():
    with pytest.raises(ValueError, match="no skill"):
        jp.plots.skill(jp.labelled.verify(station_table()))


def test_histograms_pool_the_batch(network):
    obs, truth = np.asarray(network.obs), network.truth
    pit = np.histogram(stats.norm.cdf(obs, truth.loc, truth.scale), 10, (0, 1))[0]
    ranks = np.bincount((network.members < obs[..., None]).sum(-1).ravel())
    for ax, counts in (
        (jp.plots.pit_histogram(obs, truth), pit),
        (jp.plots.rank_histogram(obs, network.members), ranks),
    ):
        np.testing.assert_allclose(ax.patches[0].get_data().values, counts / 120)


def test_a_calibrated_forecast_follows_each_diagonal_and_the_raw_one_does_not(network):
    event, probability = network.obs > 9, 1 - network.truth.cdf(9.0)
    for ax in (
        jp.plots.coverage(network.obs, network.truth),
        jp.plots.spread_error(network.obs, network.truth, 4),
    ):
        np.testing.assert_allclose(*ax.lines[0].get_data(), atol=0.1)
    raw = jp.plots.coverage(network.obs, jp.distributions.Ensemble(network.members), label="raw")
    assert raw.lines[0].get_ydata()[7] < 0.6
    np.testing.assert_allclose(*jp.plots.reliability(event, probability, 3).lines[0].get_data(), atol=0.12)
    ax = jp.plots.roc(event, probability)
    x, y = ax.lines[0].get_data()
    assert ax.get_legend().get_texts()[0].get_text() == f"area {np.trapezoid(y, x):.3f}"


def test_the_fan_is_in_time_order(network):
    forecast = network.truth[0, ::-1]
    ax = jp.plots.fan(network.time[::-1], forecast, network.obs[0, ::-1])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), network.truth.loc[0])
    np.testing.assert_allclose(band_ends(ax), [forecast.quantile(0.05).min(), forecast.quantile(0.95).max()])
    with pytest.raises(ValueError, match="one series"):
        jp.plots.fan(network.time, network.truth)


def test_coefficient_paths_and_their_bands(network):
    run = jp.emos.hindcast(
        network.obs, network.mean, network.spread, network.time, scheme="sliding", lead=DAY
    )
    ax = jp.plots.coefficient_paths(network.time, {"sliding": run}, series=2).axes[1]
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), run.coef[2, :, 1])
    assert band_ends(ax)[1] == pytest.approx(np.nanmax(run.coef[2, :, 1] + 1.959964 * run.se[2, :, 1]))
    with pytest.raises(ValueError, match="series must be"):
        jp.plots.coefficient_paths(network.time, run)


def test_effects_have_a_panel_for_each_term_and_each_implied_one(network):
    data, slope = (
        {"m": network.mean, "s": network.spread, "day": np.arange(400.0)},
        cyclic("day", 365.25, by="m"),
    )
    fit = jp.additive.fit(network.obs, data, {"loc": slope, "scale": tensor("m", "s")})
    axes = jp.plots.effects(fit, data, series=1).axes
    assert [ax.get_title().split(", edf")[0] for ax in axes[:3]] == [
        "loc: cyclic(day)",
        "loc: cyclic(day, by=m)",
        "scale: tensor(m, s)",
    ]
    day, drawn = axes[1].lines[0].get_data()
    np.testing.assert_allclose(drawn, jp.additive.effect(fit, "loc", slope, {"day": day}).estimate[1])


def test_skill_by_lead_and_station():
    table = pd.concat([station_table(("$^$", "B"), seed=hours).assign(h=hours) for hours in (120, 24)])
    result = jp.labelled.hindcast(table, **{**ROLES, "lead": "h"}, schemes="sliding")
    by_lead, by_station, _ = jp.plots.skill(result).axes
    sums = result.forecasts.dropna(subset="crps").groupby(["h", "station"])[["crps", "raw_crps"]].sum()
    np.testing.assert_allclose(
        by_lead.lines[0].get_ydata(), sums.groupby("h").sum().eval("1 - crps / raw_crps")
    )
    np.testing.assert_allclose(
        np.sort(by_station.images[0].get_array(), None), np.sort(sums.eval("1 - crps / raw_crps"))
    )

    one_lead = jp.labelled.hindcast(station_table(), **ROLES, schemes="sliding")
    assert jp.plots.skill(one_lead).axes[0].lines[0].get_ydata() == one_lead.summary.loc["sliding", "skill"]
