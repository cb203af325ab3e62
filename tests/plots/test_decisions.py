import numpy as np
from numpy.testing import assert_allclose

from jaxpost import diagnostics
from jaxpost.plots._diagnostics import economic_value, isotonic_reliability


def test_the_curves_are_those_of_the_diagnostics(rng):
    probability = rng.uniform(size=(2, 2000))
    event = rng.uniform(size=probability.shape) < probability**2
    x, y = isotonic_reliability(event, probability, label="raw").lines[0].get_data()
    curve = diagnostics.isotonic_reliability(event.ravel(), probability.ravel())
    assert len(x) < 200
    assert_allclose(np.interp(curve.probability, x, y), curve.frequency)
    ratios, value = economic_value(event, probability, best=True).lines[0].get_data()
    assert_allclose(value, diagnostics.economic_value(event.ravel(), probability.ravel(), ratios, best=True))
