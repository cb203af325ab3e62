"""The training schemes by name."""

from jaxpost._numerics.arrays import check_choice
from jaxpost.emos._adaptive import Adaptive
from jaxpost.emos._regularized import Regularized
from jaxpost.emos._scheme import Scheme
from jaxpost.emos._smooth import Smooth
from jaxpost.emos._windows import Plus, Sliding

_SCHEMES = {scheme._name: scheme for scheme in (Sliding(), Regularized(), Plus(), Smooth(), Adaptive())}


def get_scheme(scheme: Scheme | str) -> Scheme:
    if isinstance(scheme, Scheme):
        return scheme
    check_choice("scheme", scheme, _SCHEMES)
    return _SCHEMES[scheme]
