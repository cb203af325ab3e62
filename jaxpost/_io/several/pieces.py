"""An array whose pieces lie in several files, and are read only where it is indexed."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from jaxpost._io.formats import reading
from jaxpost._io.grids.conventions import is_fill
from jaxpost._io.source import InputError
from jaxpost._io.units import Conversion
from jaxpost._io.values import without_declared


class Piece(NamedTuple):
    source: str
    variable: xr.Variable
    positions: tuple[np.ndarray | None, ...]
    """For each dimension of the whole, where this piece's entries lie. None stands for all, in order."""
    fills: Sequence[float] = ()
    conversion: Conversion = Conversion()


def _as_slice(index: np.ndarray) -> slice | np.ndarray:
    is_run = index[-1] - index[0] == len(index) - 1 and (len(index) < 3 or (np.diff(index) == 1).all())
    return slice(index[0], index[-1] + 1) if is_run else index


def outer(index: Sequence[slice | np.ndarray], shape: Sequence[int]) -> Any:
    """A NumPy index for every combination of these."""
    if sum(isinstance(each, np.ndarray) for each in index) < 2:
        return tuple(index)
    return np.ix_(*(np.arange(size)[each] for each, size in zip(index, shape, strict=True)))


def on_dims(variable: xr.Variable, dims: Sequence[Hashable]) -> np.ndarray:
    """The values with these axes, of length 1 where the variable lacks one."""
    values = variable.to_numpy().transpose([variable.dims.index(dim) for dim in dims if dim in variable.dims])
    return values[(*(slice(None) if dim in variable.dims else None for dim in dims), ...)]


class Pieced(BackendArray):
    """NaN where no piece lies. Two pieces that overlap must agree, unless the later one is a correction."""

    def __init__(
        self,
        name: Hashable,
        sizes: dict[Hashable, int],
        pieces: Sequence[Piece],
        missing: Sequence[float | str],
        are_corrections: bool,
    ) -> None:
        self.name, self.dims, self.shape, self.pieces = name, tuple(sizes), tuple(sizes.values()), pieces
        self.missing, self.are_corrections = missing, are_corrections
        is_single = all(
            each.variable.dtype == np.float32 and each.conversion == Conversion() for each in pieces
        )
        self.dtype = np.dtype(np.float32 if is_single else np.float64)

    def as_variable(self, attributes: dict[Any, Any], encoding: dict[Any, Any]) -> xr.Variable:
        return xr.Variable(self.dims, indexing.LazilyIndexedArray(self), attributes, encoding)

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        wanted = [np.atleast_1d(np.arange(size)[each]) for each, size in zip(key, self.shape, strict=True)]
        box = [slice(each.min(), each.max() + 1) if len(each) else slice(0, 0) for each in wanted]
        whole = np.full([each.stop - each.start for each in box], np.nan, self.dtype)
        corrected = [piece.source for piece in self.pieces if self._put(piece, box, whole)]
        if corrected:
            doubt = f"{corrected[0]}: {self.name!r} differs from an earlier file's. The later values count."
            warnings.warn(doubt, UserWarning, stacklevel=2)
        return whole[tuple(slice(None, None, each.step) if isinstance(each, slice) else 0 for each in key)]

    def _put(self, piece: Piece, box: Sequence[slice], whole: np.ndarray) -> bool:
        """Whether it corrects a value."""
        own: dict[Hashable, Any] = {}
        target: list[slice | np.ndarray] = []
        for dim, size, position, cut in zip(self.dims, self.shape, piece.positions, box, strict=True):
            if position is None:
                own |= {dim: cut} if cut != slice(0, size) else {}
                target.append(slice(None))
                continue
            (inside,) = np.nonzero((position >= cut.start) & (position < cut.stop))
            if not len(inside):
                return False
            own |= {dim: _as_slice(inside)} if len(inside) < len(position) else {}
            target.append(_as_slice(position[inside] - cut.start))
        with reading(piece.source):
            values = on_dims(
                piece.variable.isel(own, missing_dims="ignore") if own else piece.variable, self.dims
            )
        if piece.fills:
            values = np.where(is_fill(values, piece.fills), np.nan, values)
        if piece.conversion != Conversion():
            values = piece.conversion(without_declared(values.astype(float), self.missing))
        index = outer(target, whole.shape)
        before = whole[index]
        if np.isnan(before).all():
            whole[index] = values
            return False
        differs = bool((np.abs(before - values) > 1e-6 * np.abs(before)).any())
        if differs and not self.are_corrections:
            raise InputError(
                f"{piece.source}: an earlier file has other values of {self.name!r} for the same time and "
                "place. Leave one out or, if they are different runs, members or stations, give each file a "
                "coordinate that says which."
            )
        whole[index] = np.where(np.isnan(values), before, values)
        return differs
