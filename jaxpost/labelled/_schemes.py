"""From what the user names as schemes to calibrators."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxpost import emos
from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.method import Method, choose
from jaxpost._io.source import InputError
from jaxpost.calibration import Calibrator
from jaxpost.calibration._calibrator import CALIBRATORS

RAW = "raw"
Schemes = Any | Sequence[Any] | Mapping[str, Any]
_LINEAR = {
    emos.Regression(scheme).name: scheme
    for scheme in (emos.Sliding(), emos.Regularized(), emos.Plus(), emos.Smooth(), emos.Adaptive())
}


class Entrant(NamedTuple):
    """A calibrator, and what its results hold."""

    calibrator: Calibrator
    method: Method
    coefficients: dict[str, str]
    """By name, what each is."""

    @classmethod
    def of(cls, calibrator: Calibrator, method: Method, columns: Columns) -> "Entrant":
        titles = calibrator._coefficient_titles(columns.has_spread, columns.predictor_names)
        return cls(calibrator, method.of_calibrator(calibrator._family), titles)


def as_scheme(scheme: Any) -> Any:
    """A scheme of `emos` or a `Calibrator`, from its name or from itself."""
    if isinstance(scheme, type):
        raise InputError(f"A scheme must be a name or a value. Write {scheme.__name__}() with its brackets.")
    if isinstance(scheme, (Calibrator, *map(type, _LINEAR.values()))):
        return scheme
    choose("--scheme", scheme, [*_LINEAR, *CALIBRATORS])
    if scheme in _LINEAR and scheme in CALIBRATORS:
        raise InputError(f"A calibrator is registered as {scheme!r}, which is a built-in scheme. Rename it.")
    return _LINEAR[scheme] if scheme in _LINEAR else CALIBRATORS[scheme]()


def as_calibrator(scheme: Any, method: Method, min_rows: int = 10) -> Calibrator:
    """A scheme of `emos` takes the command's family, loss and `min_rows`. A calibrator has its own."""
    if isinstance(scheme, Calibrator):
        return scheme
    family = method.fitted_family
    return emos.Regression(scheme, family.name, method.loss, family.lower, family.upper, min_rows)


def named_calibrators(schemes: Schemes | None, method: Method, min_rows: int) -> dict[str, Calibrator]:
    if isinstance(schemes, Mapping):
        named = {
            str(name): as_calibrator(as_scheme(each), method, min_rows) for name, each in schemes.items()
        }
    else:
        named = {}
        for scheme in _LINEAR if schemes is None else as_tuple(schemes):
            calibrator = as_calibrator(as_scheme(scheme), method, min_rows)
            if named.setdefault(calibrator._title, calibrator) != calibrator:
                raise InputError(
                    "Two schemes are of one kind. Name them in a dict, such as {'short': Sliding(20)}."
                )
    if not named or RAW in named:
        raise InputError(f"schemes needs at least one scheme, and none may be named {RAW!r}.")
    return named
