"""How much is taken into memory at once. Each limit is checked before the work that it guards."""

from typing import NamedTuple

from jaxpost._io.source import InputError

CHUNKED_ROUTE = (
    "Split it by station, or store it as NetCDF or Zarr, which goes chunk by chunk to an --output that ends "
    "in .zarr (in Python, pass Dask arrays). See docs/scaling.md."
)


class Limit(NamedTuple):
    most: int
    unit: str

    def check(self, source: object, size: int, cure: str = CHUNKED_ROUTE) -> None:
        if size > self.most:
            raise InputError(f"{source}: this is past the limit of {self.most:,} {self.unit}. {cure}")


TEXT = Limit(2_000_000_000, "bytes of text")
WORKBOOK = Limit(1_000_000_000, "bytes in an unpacked workbook")
VALUES = Limit(500_000_000, "values in memory (rows × columns)")
AXIS = Limit(50_000_000, "entries along one dimension")
FORECASTS = Limit(50_000_000, "forecasts in memory (rows × schemes)")
SLOTS = Limit(100_000_000, "slots in memory (series × the rows of the longest)")
