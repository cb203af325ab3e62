"""NumPy's assertions take NaN for equal to NaN, so a result that has failed would pass. These do not."""

import numpy as np
from numpy.testing import assert_allclose as _allclose
from numpy.testing import assert_array_equal as _array_equal


def _refuse_only_nan(values):
    __tracebackhide__ = True
    values = np.asarray(values)
    if values.size and values.dtype.kind == "f" and np.isnan(values).all():
        raise AssertionError("Both sides are all NaN. If that is right, assert np.isnan(...).all().")


def assert_allclose(actual, desired, rtol=1e-7, atol=0, equal_nan=False, **options):
    """Pass `equal_nan=True` where NaN is the right value of some entries."""
    __tracebackhide__ = True
    _allclose(actual, desired, rtol, atol, equal_nan, **options)
    _refuse_only_nan(actual)


def assert_array_equal(actual, desired, *arguments, **options):
    __tracebackhide__ = True
    _array_equal(actual, desired, *arguments, **options)
    _refuse_only_nan(actual)


def install():
    """Put them in NumPy's place. Call this before a test imports either by name."""
    np.testing.assert_allclose, np.testing.assert_array_equal = assert_allclose, assert_array_equal
