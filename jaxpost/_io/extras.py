"""Libraries that only some jobs need, and how to get them."""

import importlib.util

from jaxpost._io.source import InputError

_MODULES = {
    "parquet": ("pyarrow",),
    "netcdf": ("h5netcdf", "h5py"),
    "zarr": ("zarr", "dask"),
    "grib": ("cfgrib", "eccodes"),
    "dask": ("dask", "distributed"),
}


def is_installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def require(extra: str, subject: object, module: str | None = None) -> None:
    """`module` is the one of the extra's libraries that is needed, if not all are."""
    absent = [name for name in ([module] if module else _MODULES[extra]) if not is_installed(name)]
    if absent:
        raise InputError(
            f"{subject}: this needs {' and '.join(absent)}. Install the extra with "
            f"pip install 'jaxpost[{extra}]', or in a checkout with pip install '.[{extra}]'."
        )
