import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxpost._numerics.linalg import unrolled


def batch_last(array):
    return np.moveaxis(array, 0, -1)


@pytest.mark.parametrize("size", [1, 4])
def test_the_inverse_matches_lapack_whatever_the_units(rng, dtype, size):
    root, units = rng.normal(size=(20, size, 12)), 10.0 ** np.arange(size)
    matrix, units = root @ root.mT, np.outer(units, units)
    result = np.asarray(jax.jit(unrolled.inverse)(batch_last(matrix * units).astype(dtype)))
    assert result.dtype == dtype
    assert_allclose(
        result * units[..., None], batch_last(np.linalg.inv(matrix)), atol=50 * np.finfo(dtype).eps
    )


def test_definiteness_matches_the_eigenvalues_and_every_solve_descends(rng):
    half, rhs = rng.normal(size=(200, 3, 3)), rng.normal(size=(3, 200))
    matrix = half + half.mT + 3 * np.eye(3)
    matrix[0], matrix[1] = 0, 0.1
    factors = jax.jit(unrolled.factorise)(batch_last(matrix))
    assert_array_equal(factors.definite, np.linalg.eigvalsh(matrix)[:, 0] > 1e-12)
    assert ((np.asarray(jax.jit(unrolled.solve)(factors, rhs)) * rhs).sum(0) > 0).all()


def test_products_match_matmul(rng):
    bread, meat = rng.normal(size=(5, 2, 3)), rng.normal(size=(5, 3, 3))
    assert_allclose(
        unrolled.sandwich(batch_last(bread), batch_last(meat)), batch_last(bread @ meat @ bread.mT)
    )
    assert_allclose(unrolled.apply(batch_last(bread), meat[..., 0].T), (bread @ meat)[..., 0].T)
