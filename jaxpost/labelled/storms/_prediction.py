"""What `predict` gives."""

import functools
import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpost._io.columns import as_tuple
from jaxpost._io.output import check_forecast_output, write_table
from jaxpost._io.storms.reading import Storms
from jaxpost._io.suffixes import format_to_write
from jaxpost._io.written import STATUS_NAMES
from jaxpost.labelled._forecasts import Products, named_counts, status_counts
from jaxpost.labelled.storms._model import Model

BOUND = 0.95
"""The level of the upper bound that summaries and reports show."""


class Outlook(NamedTuple):
    """What is shown of one storm, whichever columns were asked for."""

    rows: np.ndarray
    bound: np.ndarray
    chance: np.ndarray


class Prediction:
    """What a model made of new storms. Rain is in the model's units."""

    def __init__(
        self,
        model: Model,
        new: Storms,
        products: Products,
        results: dict[str, np.ndarray],
        outlooks: dict[str, Outlook],
        basins: pd.DataFrame,
        threshold: float,
    ) -> None:
        self._model, self._new, self._products, self._results = model, new, products, results
        self._outlooks, self._basins, self._threshold = outlooks, basins, threshold

    @property
    def _units(self) -> str:
        """Empty if they were never stated."""
        return next((unit.used for unit in (*self._model._columns.units, *self._new.columns.units)), "")

    @property
    def _is_grid(self) -> bool:
        return hasattr(self._new.table, "as_dataset")

    def _as_table(self) -> pd.DataFrame:
        own = self._new.table.frame
        results = self._results | {"status": STATUS_NAMES[self._results["status"]].to_numpy()}
        table = pd.concat([own.reset_index(drop=True), pd.DataFrame(results)], axis=1)
        return (
            table.set_axis(own.index)
            if self._new.table.source == "DataFrame" and not any(own.index.names)
            else table
        )

    def _attributes(self, name: str) -> dict[str, Any]:
        """As the CF conventions ask."""
        if name == "status":
            flags = {
                "flag_values": STATUS_NAMES.index.to_numpy(np.int8),
                "flag_meanings": " ".join(STATUS_NAMES),
            }
            return {"standard_name": "status_flag", "long_name": "status of the calibrated forecast", **flags}
        own, units = name.removeprefix("basin_"), {"units": self._units} if self._units else {}
        subject = "rain" if own == name else "the basin's mean rain"
        if own in self._products.exceedances:
            limit = f"{self._products.exceedances[own]:.10g} {self._units}".strip()
            return {"long_name": f"probability that {subject} is above {limit}", "units": "1"}
        titles = {
            each: f"{100 * level:.4g}% quantile of {subject}" for each, level in self._products.levels.items()
        }
        titles |= {
            "mean": f"expected value of {subject}",
            "crps": "continuous ranked probability score of the calibrated forecast",
            "raw_crps": "continuous ranked probability score of the raw forecast",
        }
        return {
            "long_name": titles.get(own, f"{own.replace('_', ' ')}: one simulated field of rain"),
            **units,
        }

    def _as_dataset(self) -> Any:
        from jaxpost._io.grids.references import value_attributes

        new = self._new
        pixels: Any = new.table
        given = dict(
            zip((new.columns.forecast, *as_tuple(new.columns.obs)), (new.forecast, new.obs), strict=False)
        )
        used = {unit.column: {"units": unit.used} for unit in new.columns.units}
        mapping = {
            key: each
            for key, each in pixels.attributes(new.columns.forecast).items()
            if key == "grid_mapping"
        }
        stated: dict[Hashable, Any] = {name: self._attributes(name) | mapping for name in self._results}
        stated |= {name: value_attributes(pixels.attributes(name)) | used.get(name, {}) for name in given}
        dataset = pixels.as_dataset(given | self._results, stated)
        return dataset.assign_attrs(
            title=f"Rain probabilities from jaxpost's {self._model.name} model of storms"
        )

    @functools.cached_property
    def forecasts(self) -> Any:
        """The input's own rows and columns, and the results. For a grid, a Dataset on its dimensions.

        The results are `mean`, quantiles such as `q95`, members such as `member_01`, probabilities such as
        `p_above_10`, and `status`. With obs there are `crps` and `raw_crps`. With basins, columns such as
        `basin_q95` are of the mean rain over the pixel's basin.
        """
        return self._as_dataset() if self._is_grid else self._as_table()

    @property
    def basins(self) -> pd.DataFrame:
        """For each storm and basin, its `pixels` and the distribution of their mean rain. It may be empty."""
        return self._basins

    @functools.cached_property
    def statuses(self) -> pd.Series:
        """How many pixels have each status."""
        return named_counts(status_counts(self._results["status"]))

    @functools.cached_property
    def summary(self) -> pd.DataFrame:
        """For each storm: its pixels with a forecast, their mean `forecast` and expected `mean`, and the
        highest 95% bound. Over the pixels with an obs: their number, the mean `obs`, the `crps` and the
        `raw_crps`, and the share of them that the 95% bound holds."""
        found = {}
        for name, (rows, bound, _) in self._outlooks.items():
            pixels = pd.DataFrame({"forecast": self._new.forecast[rows], "mean": self._results["mean"][rows]})
            found[name] = {
                "pixels": pixels["mean"].count(),
                **pixels.mean(),
                "highest_q95": np.fmax.reduce(bound),
            }
            if "crps" in self._results:
                obs = self._new.obs[rows]
                scores = {each: self._results[each][rows] for each in ("crps", "raw_crps")}
                scored = pd.DataFrame({"obs": obs, **scores, "q95_holds": obs <= bound}).dropna()
                found[name] |= {"scored": len(scored), **scored.mean()}
        return pd.DataFrame.from_dict(found, orient="index").rename_axis("storm")

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the forecasts in the format that the name ends in. It appears only once it is complete."""
        path = Path(path)
        check_forecast_output(path, self._is_grid, *self._new.files, *as_tuple(self._new.table.path))
        if format_to_write(path) in ("netcdf", "zarr"):
            from jaxpost._io.grids.store import write_whole

            write_whole(self.forecasts, {}, path)
        else:
            write_table(self._as_table(), path)
