"""The sizes of the network, and how it is trained."""

import dataclasses
from typing import Any

from jaxpost._numerics.arrays import check_choice, check_count
from jaxpost._runtime.records import saved_as


def _check_share(name: str, value: float) -> None:
    if not 0 <= value < 1:
        raise ValueError(f"{name} must be at least 0 and below 1; got {value}")


@saved_as("architecture")
@dataclasses.dataclass(frozen=True, kw_only=True)
class Architecture:
    """The defaults suit a laptop. `Architecture.paper()` has the sizes of the paper's Appendix A."""

    channels: int = 32
    """Of the time-distributed convolution, the attention and the convolutions after it."""
    memory: int = 16
    """Channels of each direction of a ConvLSTM."""
    heads: int = 4
    kernel: int = 3
    coarse_kernel: int = 5
    """The width of a convolution before upsampling, which lets a cell see the weather system. 0 for none."""
    embedding: int = 8
    """Learned static channels."""
    input_dropout: float = 0.25
    recurrent_dropout: float = 0.35
    link: str = "softplus"
    """Or the paper's `"relu"`, which expects mm."""
    days: int = 8
    """The length of a sequence."""
    patch: int = 16
    """The side of a training patch, in points of the grid that the ConvLSTMs run on."""
    upsample: str = "first"
    """The paper's network upsamples first. With `"last"` the ConvLSTMs and the embedding are on the coarse
    grid, which is many times faster, and suits a fine grid of any spacing."""

    def __post_init__(self) -> None:
        for name in ("channels", "memory", "heads", "kernel", "days", "patch"):
            check_count(name, getattr(self, name))
        for name in ("coarse_kernel", "embedding"):
            check_count(name, getattr(self, name), minimum=0)
        for name in ("input_dropout", "recurrent_dropout"):
            _check_share(name, getattr(self, name))
        check_choice("upsample", self.upsample, ("first", "last"))
        check_choice("link", self.link, ("softplus", "relu"))
        if self.channels % self.heads:
            raise ValueError(f"channels, {self.channels}, must be a multiple of heads, {self.heads}")
        if self.kernel % 2 == 0 or (self.coarse_kernel and self.coarse_kernel % 2 == 0):
            raise ValueError(f"kernels must be odd; got {self.kernel} and {self.coarse_kernel}")

    @classmethod
    def paper(cls, **changes: Any) -> "Architecture":
        sizes: dict[str, Any] = {"channels": 64, "memory": 64, "coarse_kernel": 0, "embedding": 0, "days": 28}
        return cls(**sizes | changes)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Training:
    """AdamW, with a warm-up and a cosine decay over `epochs`. An epoch sees each cell and day about once."""

    epochs: int = 40
    batch: int = 2
    """Patches in a step."""
    learning_rate: float = 4e-3
    weight_decay: float = 0.3
    crps_weight: float = 8.0
    """The loss is the log score, plus this times the CRPS in units of the mean wet day's rain."""
    averaging: float = 0.995
    """The decay, at each step, of the running mean of the weights that is validated and kept."""
    validation: float = 0.15
    """The share of the days, at the end, that decide when to stop. With 0 the last weights are kept."""
    calibrate: bool = True
    """Whether those days also correct the trained network's bias and overconfidence."""
    patience: int = 12
    """Epochs without a better validation loss before it stops."""
    networks: int = 2
    """Each trains on a core of its own, from its own start and patches. Their outputs are averaged."""
    cross_validate: bool = False
    """In place of `validation`, the networks take turns to leave out 16 days. So every day trains, and has a
    forecast from a network that never saw it. All epochs run, and the last weights are kept."""
    offsets: float = 0.0
    """In training, each coarse variable of a sequence is shifted at random by about this many of its standard
    deviations. The network then leans less on a field's level, which drifts over the years."""

    def __post_init__(self) -> None:
        for name in ("epochs", "batch", "patience", "networks"):
            check_count(name, getattr(self, name))
        for name in ("averaging", "validation"):
            _check_share(name, getattr(self, name))
        if not (self.learning_rate > 0 and self.weight_decay >= 0 and self.crps_weight >= 0):
            raise ValueError("learning_rate must be positive, and weight_decay and crps_weight not negative")
        if not 0 <= self.offsets < float("inf"):
            raise ValueError(f"offsets must be finite, and not negative; got {self.offsets}")
        if self.cross_validate and self.networks < 2:
            raise ValueError(
                "cross_validate needs 2 networks or more, as each leaves out what the others learn"
            )
