"""The names of the losses: "log", "crps", and the threshold-weighted CRPS, such as "twcrps_20"."""

import math
import re
from typing import Any

_WEIGHTED = re.compile(r"twcrps_([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)")


def threshold_of(loss: Any) -> float | None:
    """None for a loss that has no threshold."""
    match = _WEIGHTED.fullmatch(loss) if isinstance(loss, str) else None
    return float(match[1]) if match and math.isfinite(float(match[1])) else None


def weighted_above(threshold: float) -> str:
    return f"twcrps_{float(threshold)!r}".removesuffix(".0")


def check_loss(argument: str, loss: Any) -> None:
    if loss not in ("log", "crps") and threshold_of(loss) is None:
        raise ValueError(
            f"{argument} must be one of log, crps, or twcrps_ and a threshold, as in twcrps_20; got {loss!r}"
        )
