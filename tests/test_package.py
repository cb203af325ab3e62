import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

PROBE = """
import sys, jax
before = dict(jax.config.values)
import jaxpost as jp
jp.distributions, jp.scores, jp.diagnostics, jp.additive, jp.emos, jp.multivariate, jp.synthetic
jp.spatial, jp.storms, jp.copula, jp.downscaling
print([name for name in ("flax", "numpyro", "pandas", "xarray", "matplotlib") if name in sys.modules])
print([name for name, value in before.items() if jax.config.values[name] != value])
"""


SCORES = """
import jax, numpy as np, jaxpost as jp
from tests.support import DAY, days, linear_series
series = linear_series(np.random.default_rng(0), (40, 120))
for scheme in ("sliding", "adaptive"):
    run = jp.emos.hindcast(*series, days(120), scheme=scheme, lead=DAY, start=days(120)[60])
    print(np.nanmean(jp.scores.crps(series[0], run.forecast)))
"""


@pytest.mark.slow
def test_optimised_code_scores_as_the_quickly_compiled_code_of_the_tests():
    def scores(**variables):
        environment = {**os.environ, **variables, "PYTHONPATH": str(Path(__file__).parents[1])}
        return np.loadtxt(
            subprocess.check_output([sys.executable, "-c", SCORES], env=environment).splitlines()
        )

    np.testing.assert_allclose(scores(XLA_FLAGS=""), scores(), rtol=1e-4)


def test_importing_loads_nothing_heavy_and_changes_no_setting():
    done = subprocess.run([sys.executable, "-c", PROBE], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["[]", "[]"]
