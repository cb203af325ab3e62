"""The cases on which scoringrules 0.10 and scores 2.7 gave the figures that the tests hold."""

import numpy as np


def showers():
    """Obs (60,) and members (60, 10), with many ties."""
    rng = np.random.default_rng(0)
    signal = rng.gamma(1, 5, 60)
    obs = signal * rng.gamma(3, 1 / 3, 60)
    return obs.round(1), (signal[:, None] * rng.gamma(5, 0.25, (60, 10))).round(1)
