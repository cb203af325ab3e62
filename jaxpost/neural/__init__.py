"""A neural network that calibrates all stations and leads at once, after Rasp and Lerch (2018).

`Network` is the calibrator. `init`, `forward` and `loss` are its pure core, to train in your own pipeline.
"""

from jaxpost.neural._module import forward, init, loss
from jaxpost.neural._network import Network

__all__ = ["Network", "forward", "init", "loss"]
