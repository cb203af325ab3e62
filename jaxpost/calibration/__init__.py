"""What all methods of calibration share: the cases, the interface, and a calendar with no look-ahead.

To add a method, subclass `Calibrator` and decorate it with `register`.
"""

from jaxpost.calibration._calibrator import Calibrator, register
from jaxpost.calibration._cases import Cases
from jaxpost.calibration._results import Calibrated

__all__ = ["Calibrated", "Calibrator", "Cases", "register"]
