"""A model of storms that knows its columns and units."""

import dataclasses
import hashlib

import numpy as np
import pandas as pd

from jaxpost._io.columns import Columns
from jaxpost._io.source import InputError
from jaxpost._runtime.records import saved_as
from jaxpost.storms import Posterior


def fingerprint(forecast: np.ndarray) -> int:
    """A number that a storm keeps under any name, and in any order of its rows. It is 0 without rain."""
    wet = np.sort(forecast[forecast > 0].astype("<f4"))
    return int.from_bytes(hashlib.sha256(wet.tobytes()).digest()[:6]) if len(wet) else 0


def heavy_rain(rain: np.ndarray) -> float:
    """What the wettest 3% of the wet pixels pass, or NaN if few are wet."""
    return float(np.quantile(rain[rain > 0], 0.97)) if (rain > 0).sum() >= 30 else np.nan


def check_seed(seed: int) -> None:
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
        raise InputError(f"--seed must be a whole number from 0 to {2**32 - 1}; got {seed!r}.")


@saved_as("labelled.storms.Model")
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """What `fit` learnt from past storms. `jaxpost.save` writes it, and `jaxpost.load` reads it."""

    posterior: Posterior
    """For the functions of `jaxpost.storms`, and the plots of the hierarchy."""
    _columns: Columns
    _names: tuple[str, ...]
    _fingerprints: tuple[int, ...]
    _heavy: float
    """The `heavy_rain` of the forecasts."""
    _highest: float
    """The highest forecast."""

    @property
    def name(self) -> str:
        """`"censored"` or `"gaussian"`."""
        return "gaussian" if self.posterior.regression is None else "censored"

    @property
    def storms(self) -> pd.DataFrame:
        """Each past storm's posterior mean θ, in plain terms. A storm that was left out has NaN.

        In the censored model, `shift` says how much wider its rain was than usual, in standard deviations,
        and `factor` multiplies the scale. In the Gaussian model, `sd` is that of its error in `√rain`.
        """
        theta = np.asarray(self.posterior.theta).mean((0, 1)).T
        if self.name == "censored":
            found = {"shift": theta[0], "factor": np.exp(theta[1]), "range_km": np.exp(theta[2])}
        else:
            found = {"sd": np.exp(theta[1] / 2), "range_km": np.exp(theta[1] - theta[0])}
        return pd.DataFrame(found, pd.Index(self._names, name="storm"))

    def __repr__(self) -> str:
        return f"<the {self.name} model of {len(self._names)} storms>"
