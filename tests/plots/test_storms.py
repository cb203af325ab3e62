import io

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpost as jp
from tests.spatial.reference import grid
from tests.storms.truth import estimates


def test_a_map_puts_each_value_at_its_place(rng):
    coords = rng.permutation(grid(20, 10, 4.0) + np.array([100, 0]))[:150]
    mesh = jp.plots.field_map(coords @ [1, 1000], coords).collections[0]
    centres = (mesh.get_coordinates()[:-1, :-1] + 2) @ [1, 1000]
    assert mesh.get_array().count() == 150
    assert_allclose(mesh.get_array().compressed(), centres[~mesh.get_array().mask])
    dots = jp.plots.field_map(np.arange(150), scattered := rng.normal(size=(150, 2))).collections[0]
    assert_array_equal(dots.get_offsets(), scattered)
    with pytest.raises(ValueError, match=r"coords \(n, 2\)"):
        jp.plots.field_map(np.ones(3), coords)


def test_risk_maps_share_one_scale(rng):
    rain, coords = rng.gamma(1, 5, (200, 120)), grid(12, 10)
    figure = jp.plots.risk_maps(rain, rain[1], coords, rain[2], threshold=10)
    maps = {ax.get_title(): ax.collections[0] for ax in figure.axes if ax.get_title()}
    assert_allclose(maps["More than 10 mm"].get_array().ravel(), (rain > 10).mean(0))
    assert_allclose(maps["99% upper bound"].get_array().ravel(), jp.storms.upper_bound(rain, 0.99))
    assert maps["Observed"].get_clim() == maps["99% upper bound"].get_clim()
    figure.savefig(io.BytesIO())


def test_posterior_plots_show_each_label_and_entry(rng):
    fits = estimates(rng, 60)
    posterior = jp.storms.fit(jax.random.key(0), fits, ["$a$", "b"] * 30, chains=2, warmup=20, draws=100)
    ax = jp.plots.storm_parameters(posterior)
    assert_array_equal(ax.collections[0].get_offsets(), fits.theta)
    assert 0.85 < ax.lines[-1].get_path().contains_points(fits.theta).mean() <= 1
    figure = jp.plots.storm_chains(posterior)
    assert len(figure.axes) == 2 * (4 + 3)
    assert_array_equal(figure.axes[2].lines[1].get_ydata(), posterior.coef[1, :, 0, 1])
    figure.savefig(io.BytesIO())
