import numpy as np
from numpy.testing import assert_allclose

import jaxpost as jp
from tests.spatial.reference import grid


def test_the_rain_plots_show_their_diagnostics(rng):
    obs, coords = rng.exponential(size=(30, 121)), grid(11, 11)
    members = obs[:, None] * rng.uniform(0.9, 1.1, (30, 4, 121))
    forecast = jp.distributions.Ensemble(members.swapaxes(1, 2))
    legend = jp.plots.roc_by_threshold(obs, forecast, [1, 2]).get_legend()
    assert [text.get_text()[:17] for text in legend.get_texts()] == ["above 1, area 0.9", "above 2, area 0.9"]
    observed, forecast_line = jp.plots.exceedance_curve(obs, forecast, [1, 99]).lines
    assert_allclose(
        [observed.get_ydata(), forecast_line.get_ydata()], [[(obs > 1).mean(), 0], [(members > 1).mean(), 0]]
    )
    figure = jp.plots.cross_correlation({"Observed": obs, "Members": members}, coords)
    assert_allclose(figure.axes[0].collections[0].get_array().ravel(), np.corrcoef(obs.T)[60])
    figure = jp.plots.member_maps(obs[0], members[0], coords, 3)
    assert_allclose(figure.axes[3].collections[0].get_array().ravel(), members[0, 2])
