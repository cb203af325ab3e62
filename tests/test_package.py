import subprocess
import sys

PROBE = """
import sys, jax
before = dict(jax.config.values)
import jaxpost as jp
jp.distributions, jp.scores, jp.diagnostics, jp.additive, jp.emos, jp.synthetic
print([name for name in ("flax", "numpyro", "pandas", "xarray", "matplotlib") if name in sys.modules])
print([name for name, value in before.items() if jax.config.values[name] != value])
"""


def test_importing_loads_nothing_heavy_and_changes_no_setting():
    done = subprocess.run([sys.executable, "-c", PROBE], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["[]", "[]"]
