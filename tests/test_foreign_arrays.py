"""Arrays as files and other libraries give them: masked, big-endian, or of 64-bit integers."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

import jaxpost as jp
from jaxpost._numerics.arrays import as_array
from tests.support import DAY, days
from tests.test_reused_arrays import FURTHER, QUICK, arrays

CODE = -32767.0
WITH_A_GAP = ("obs", "event", "p", "members", "vectors", "fields", "rain", "coarse")


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in FURTHER)])
def test_masked_big_endian_arrays_give_the_result_of_native_ones_with_nan(name):
    call, native, foreign = (QUICK | FURTHER)[name], arrays(), arrays()
    for key, values in vars(native).items():
        # A gap in those two would leave no result at all.
        if key in WITH_A_GAP and (name, key) not in (("storms.basin_total", "p"), ("copula.fit", "fields")):
            values.flat[1] = np.nan
        stored = np.nan_to_num(values, nan=CODE).astype(">f8")
        setattr(foreign, key, np.ma.masked_array(stored, np.isnan(values)))
    got, expected = ([np.asarray(leaf) for leaf in jax.tree.leaves(call(each))] for each in (foreign, native))
    assert any(np.isfinite(leaf).any() for leaf in expected)
    np.testing.assert_equal(got, expected)


@given(hnp.arrays(np.int16, hnp.array_shapes(min_dims=1, max_dims=3), elements=st.integers(-3, 3)), st.data())
def test_a_mask_survives_lists_of_any_depth(values, data):
    def nested(array, depth):
        return array if not depth else [nested(part, depth - 1) for part in array]

    listed = nested(np.ma.masked_equal(values, 0), data.draw(st.integers(0, values.ndim)))
    np.testing.assert_equal(as_array(listed), np.where(values == 0, np.nan, values))


def test_the_fill_value_of_a_netcdf4_variable_is_missing(tmp_path):
    netcdf = pytest.importorskip("netCDF4", exc_type=ImportError)
    with netcdf.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("member", 3)
        packed = file.createVariable("members", "i2", ("member",), fill_value=-999)
        packed.scale_factor = 0.5
        packed[:2] = [1, 3]
        assert jp.scores.crps_ensemble(2.0, packed) == 0.5
        np.testing.assert_allclose(jp.scores.crps_ensemble([2.0, 2.0], [packed, packed]), 0.5)


def test_a_masked_time_is_a_missing_one():
    time = np.ma.masked_array(days(3), [False, True, False])
    cases = jp.calibration.Cases(obs=[1.0, 2, 3], mean=[1.0, 2, 3], time=time, lead=DAY)
    assert cases.complete.tolist() == [[True, False, True]]


@pytest.mark.parametrize("kind", ["<i8", ">i8", "u8", "u4", np.longdouble])
def test_large_integers_do_not_wrap_round_in_32_bit_mode(kind):
    large = np.array([3e9, 4e9]).astype(kind)
    with jax.enable_x64(False):
        np.testing.assert_allclose(jp.distributions.Normal(large, 1).mean(), [3e9, 4e9])
        np.testing.assert_allclose(jp.distributions.Normal(4 * 10**9, 1e8).cdf(large), [0, 0.5], atol=1e-6)
        np.testing.assert_allclose(jp.scores.crps_ensemble(0, large), 3.25e9, rtol=1e-6)
        np.testing.assert_allclose(jp.spatial.distances(large[:, None])[0, 1], 1e9, rtol=1e-6)


def test_small_integers_leave_float32_as_it_is():
    assert jp.scores.crps(np.arange(3), jp.distributions.Normal(np.float32(0), 1)).dtype == np.float32
