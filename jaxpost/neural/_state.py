"""What a trained network keeps."""

from typing import NamedTuple

import numpy as np

from jaxpost._runtime.records import saved_as
from jaxpost._training.step import Weights
from jaxpost.neural._history import History
from jaxpost.neural._inputs import Scaling


@saved_as("trained_network")
class Trained(NamedTuple):
    networks: list[Weights]
    scaling: Scaling
    has_obs: np.ndarray
    """For each site, whether it had obs to train on."""
    rows: int
    block: int
    """The minutes in each block of time that a network may hold out."""
    decay: float
    """The share of the usual weight decay that was chosen."""


@saved_as("network_state")
class NetworkState(NamedTuple):
    trained: Trained | None
    """None if there were too few rows."""
    history: History
    shortest_lead: int
