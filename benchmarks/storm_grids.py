"""A regular grid in longitude and latitude beside one in km: fits, and fields of rain."""

import jax
import numpy as np

import jaxpost as jp
from benchmarks.common import begin, record, timed, verdict

KM_PER_DEGREE = 111.195


def grids(columns: int, rows: int, pixel: float) -> dict[str, np.ndarray]:
    """By their `distance`. The pixels are square at 38°N."""
    cells = np.stack(np.meshgrid(np.arange(columns), np.arange(rows) - rows // 2), -1).reshape(-1, 2)
    step = pixel / KM_PER_DEGREE / np.array([np.cos(np.radians(38)), 1])
    return {"plane": pixel * cells, "lonlat": np.array([-110, 38]) + step * cells}


def compare(columns: int, rows: int, pixel: float, draws: int) -> None:
    key, repeats, fits, fields = jax.random.key(0), 3 if columns * rows > 100_000 else 5, {}, {}
    ranges = np.linspace(60, 240, draws)
    for distance, coords in grids(columns, rows, pixel).items():
        fields[distance] = timed(
            lambda c=coords, d=distance: np.array(jp.spatial.simulate(key, c, 1.0, ranges, distance=d)[0]),
            repeats,
        )
        field = fields[distance].result
        fits[distance] = timed(
            lambda f=field, c=coords, d=distance: jp.spatial.fit([f], [c], distance=d), repeats
        )
        assert fits[distance].result.converged.all()
    for job, timings in (("A fit", fits), (f"{draws:,} fields", fields)):
        ratio = timings["lonlat"].seconds / timings["plane"].seconds
        record(
            f"{job} of {columns * rows:,} pixels in longitude and latitude",
            timings["lonlat"],
            peer=("The same in km", timings["plane"].seconds),
        )
        verdict(f"{ratio:.2f}× the time", "at most 2× the time", ratio <= 2)


def main() -> None:
    begin("Grids in longitude and latitude")
    compare(70, 50, 12.0, 1000)
    compare(601, 501, 4.0, 50)


if __name__ == "__main__":
    main()
