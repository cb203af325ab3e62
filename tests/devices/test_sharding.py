import pytest

from tests.support import ROOT, python

SLOW = [
    pytest.param(name, marks=pytest.mark.slow)
    for name in ("network", "other_schemes", "transformed", "other_methods")
]


@pytest.mark.parametrize("checks", ["fits hindcasts", *SLOW])
def test_several_devices_give_the_results_of_one(checks):
    """The number of devices is fixed when JAX starts, so this takes a process of its own."""
    python("-m", "tests.devices.on_four", *checks.split(), folder=ROOT)
