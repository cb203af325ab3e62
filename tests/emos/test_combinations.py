"""Every family, loss and scheme finds a known truth. The quick run covers each pair of the three."""

import itertools
import re

import jax
import numpy as np
import pytest

import jaxpost as jp
from tests.emos.truth import SIMULATORS, simulate, true_crps, true_quantile
from tests.support import DAY, days

# Long windows and few seasonal terms, so that the error of estimation is small and a fault stands out.
SCHEMES = {
    "sliding": jp.emos.Sliding(300),
    "regularized": jp.emos.Regularized(300, first_steps=40),
    "plus": jp.emos.Plus(200, half_width=100, years=1),
    "smooth": jp.emos.Smooth(size=4),
    "adaptive": jp.emos.Adaptive(size=4, refit_days=50),
}
ALL = list(itertools.product(SIMULATORS, ("log", "crps"), SCHEMES))
START = 500
# Rows of one day share a fit, so four fits of each series give many forecasts to check.
TIME = np.append(days(START), days(START + 4)[START:].repeat(20))


def covering_set():
    """Each family meets every scheme once. One of those fits is by CRPS, whose scheme goes round."""
    in_turn = itertools.cycle(SCHEMES)
    for family, simulator in SIMULATORS.items():
        by_crps = "sliding" if simulator.crps_is_costly else next(in_turn)
        yield from ((family, "crps" if scheme == by_crps else "log", scheme) for scheme in SCHEMES)


QUICK = set(covering_set())


@pytest.mark.parametrize("pair", [(0, 1), (0, 2), (1, 2)])
def test_the_quick_run_covers_each_pair(pair):
    first, second = pair
    assert {(each[first], each[second]) for each in QUICK} == {(each[first], each[second]) for each in ALL}


def test_every_family_has_a_simulator():
    with pytest.raises(ValueError, match="family must be one of") as refusal:
        jp.emos.fit(*np.ones((3, 20)), "unheard of")
    assert set(re.findall(r"\w+", str(refusal.value).partition("one of")[2].partition(";")[0])) - {
        "or"
    } == set(SIMULATORS)


@pytest.mark.parametrize(
    ("family", "loss", "scheme"),
    [each if each in QUICK else pytest.param(*each, marks=pytest.mark.slow) for each in ALL],
)
def test_a_hindcast_comes_close_to_the_true_distribution(family, loss, scheme):
    *series, _ = simulate(family, (8, len(TIME)), seed=1)
    run = jp.emos.hindcast(
        *series, TIME, scheme=SCHEMES[scheme], lead=DAY, family=family, loss=loss, start=TIME[START]
    )
    assert (run.status[:, START:] == jp.Status.OK).all()
    forecast = jax.tree.map(lambda leaf: np.asarray(leaf)[:, START:], run.forecast)
    obs, mean, spread = (values[:, START:] for values in series)
    assert 0.98 < jp.scores.crps(obs, forecast).mean() / true_crps(family, obs, mean, spread).mean() < 1.04

    # The CRPS hardly sees a wrong spread, but the probabilities of the true quantiles do.
    for level in (0.1, 0.5, 0.9):
        quantile = true_quantile(family, level, mean, spread)
        error, off_the_point_mass = np.asarray(forecast.cdf(quantile)) - level, quantile != 0
        if off_the_point_mass.sum() > 50:
            assert np.abs(error[off_the_point_mass]).mean() < 0.065
            for half in (spread < 0.85, spread >= 0.85):
                assert abs(error[off_the_point_mass & half].mean()) < 0.04
