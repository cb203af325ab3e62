import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal


def test_a_nan_is_close_to_a_nan_only_on_request():
    assert_allclose([1, np.nan], [1, np.nan], equal_nan=True)
    with pytest.raises(AssertionError):
        assert_allclose([1, np.nan], [1, np.nan])


def test_results_that_are_all_nan_never_agree():
    with pytest.raises(AssertionError, match="all NaN"):
        assert_allclose([np.nan], [np.nan], equal_nan=True)
    with pytest.raises(AssertionError, match="all NaN"):
        assert_array_equal([np.nan], [np.nan])
