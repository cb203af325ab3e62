"""From what the user names as schemes to calibrators."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpost import emos
from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.method import Method, choose
from jaxpost._io.source import InputError
from jaxpost.calibration import Calibrator
from jaxpost.calibration._calibrator import CALIBRATORS
from jaxpost.calibration._reasons import is_reason
from jaxpost.families._losses import threshold_of

RAW = "raw"
ONLY_IN_THE_REPORT = "only in the report"
"""A value of `explain`: the tally gets the sizes of the reasons, and the output no columns of them."""
Schemes = Any | Sequence[Any] | Mapping[str, Any]
_LINEAR = {
    emos.Regression(scheme).name: scheme
    for scheme in (emos.Sliding(), emos.Regularized(), emos.Plus(), emos.Smooth(), emos.Adaptive())
}
_OF_NETWORKS = ("network", "blend")


class Entrant(NamedTuple):
    """A calibrator, and what its results hold."""

    calibrator: Calibrator
    method: Method
    coefficients: dict[str, str]
    """Those that the output has: by name, what each is."""
    reasons: tuple[str, ...] = ()
    """The names of those that say what each input added, whether the output has them or not."""

    @classmethod
    def of(cls, calibrator: Calibrator, method: Method, columns: Columns, explain: Any = False) -> "Entrant":
        calibrator = calibrator._explaining() if explain else calibrator
        titles = calibrator._coefficient_titles(columns.has_spread, columns.predictor_names)
        reasons = tuple(filter(is_reason, titles))
        if explain == ONLY_IN_THE_REPORT:
            titles = {name: title for name, title in titles.items() if name not in reasons}
        return cls(calibrator, method.of_calibrator(calibrator._family), titles, reasons)


def check_seed(seed: Any) -> None:
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"--seed must be a whole number from 0; got {seed!r}.")


def _of_networks(name: str, method: Method, min_rows: int, seed: int) -> Calibrator:
    from jaxpost import blend, neural  # Flax takes half a second to import

    check_seed(seed)
    family, least = method.fitted_family, max(min_rows, neural.Network.min_rows)
    # The network chooses between the plain losses itself, but cannot guess that only the tail matters.
    loss = None if threshold_of(method.loss) is None else method.fitted_loss
    network = neural.Network(family.name, family.lower, family.upper, loss, seed=int(seed), min_rows=least)
    return (
        network
        if name == "network"
        else blend.Blend([as_calibrator(emos.Adaptive(), method, min_rows), network])
    )


def as_scheme(scheme: Any, method: Method, min_rows: int, seed: int) -> Any:
    """A scheme of `emos` or a `Calibrator`, from its name or from itself."""
    if isinstance(scheme, type):
        raise InputError(f"A scheme must be a name or a value. Write {scheme.__name__}() with its brackets.")
    if isinstance(scheme, (Calibrator, *map(type, _LINEAR.values()))):
        return scheme
    choose("--scheme", scheme, [*_LINEAR, *_OF_NETWORKS, *CALIBRATORS])
    if scheme not in CALIBRATORS:
        return _LINEAR[scheme] if scheme in _LINEAR else _of_networks(scheme, method, min_rows, seed)
    if scheme in (*_LINEAR, *_OF_NETWORKS):
        raise InputError(f"A calibrator is registered as {scheme!r}, which is a built-in scheme. Rename it.")
    return CALIBRATORS[scheme]()


def as_calibrator(scheme: Any, method: Method, min_rows: int = 10) -> Calibrator:
    """A scheme of `emos` takes the command's family, loss and `min_rows`. A calibrator has its own."""
    if isinstance(scheme, Calibrator):
        return scheme
    family = method.fitted_family
    return emos.Regression(scheme, family.name, method.fitted_loss, family.lower, family.upper, min_rows)


def named_calibrators(
    schemes: Schemes | None, method: Method, min_rows: int, seed: int
) -> dict[str, Calibrator]:
    if isinstance(schemes, Mapping):
        named = {
            str(name): as_calibrator(as_scheme(each, method, min_rows, seed), method, min_rows)
            for name, each in schemes.items()
        }
    else:
        named = {}
        for scheme in _LINEAR if schemes is None else as_tuple(schemes):
            calibrator = as_calibrator(as_scheme(scheme, method, min_rows, seed), method, min_rows)
            if named.setdefault(calibrator._title, calibrator) != calibrator:
                raise InputError(
                    "Two schemes are of one kind. Name them in a dict, such as {'short': Sliding(20)}."
                )
    if not named or RAW in named:
        raise InputError(f"schemes needs at least one scheme, and none may be named {RAW!r}.")
    return named
