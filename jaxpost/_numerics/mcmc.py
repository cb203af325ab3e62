"""The lengths and the diagnostics of Markov chains."""

from typing import Any, NamedTuple

import numpy as np

from jaxpost._numerics.arrays import check_count


class Lengths(NamedTuple):
    chains: int
    warmup: int
    draws: int

    def checked(self) -> "Lengths":
        check_count("chains", self.chains)
        check_count("warmup", self.warmup)
        check_count("draws", self.draws, minimum=4)
        return self


def diagnose(name: str, draws: Any, chain_axis: int) -> np.ndarray:
    """One of NumPyro's diagnostics. The axis after the chains holds their draws."""
    from numpyro import diagnostics

    draws = np.moveaxis(np.asarray(draws, float), (chain_axis, chain_axis + 1), (0, 1))
    with np.errstate(invalid="ignore", divide="ignore"):
        return getattr(diagnostics, name)(draws)
