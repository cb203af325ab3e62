import subprocess
import sys
from pathlib import Path

import pytest

SLOW = [
    pytest.param(name, marks=pytest.mark.slow) for name in ("other_schemes", "transformed", "other_methods")
]


@pytest.mark.parametrize("checks", ["fits hindcasts", "network", *SLOW])
def test_several_devices_give_the_results_of_one(checks):
    """The number of devices is fixed when JAX starts, so this takes a process of its own."""
    command = [sys.executable, "-m", "tests.devices.on_four", *checks.split()]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stderr
