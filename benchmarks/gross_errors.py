"""Print the figures of docs/checks.md: what the check for gross errors flags, and what it finds."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import jaxpost as jp
from benchmarks.common import data_file
from jaxpost._io.archive import Archive, read_archive
from jaxpost._io.columns import Columns
from jaxpost._io.inference import Needs
from jaxpost._io.inputs import with_roles
from jaxpost._io.method import Method
from jaxpost._io.opening import open_source
from jaxpost.labelled._screening import screened_in_turn

DAILY, LEADS, MEMBERS = {"time": "date", "lead": "24h"}, {"time": "valid", "lead": "lead_h"}, "m[0-9]*"
CITIES: dict[str, Any] = {**LEADS, "forecast": "tmax", "by": "station"}
ARCHIVES: dict[str, dict[str, Any]] = {
    "magdeburg_24h.csv": {**DAILY, "members": MEMBERS, "predictors": "hres,ctrl"},
    "hannover_covariates.csv": {**DAILY, "mean": "t2m_mean", "sd": "t2m_sd", "predictors": "*_*"},
    "wroclaw_pangu.parquet": {**LEADS, "forecast": "t2m", "predictors": "t850,z500,u10,v10,wind"},
    "pnw_stations.csv": {
        "obs": "observation",
        "time": "date",
        "lead": "48h",
        "members": "CMCG,ETA,GASP,GFS,JMA,NGPS,TCWB,UKMO",
        "by": "station",
    },
    "us_cities.parquet": {**CITIES, "predictors": "pop_*"},
    "nordic_wind.parquet": {**LEADS, "members": MEMBERS, "pool": "station"},
    "innsbruck_rain.csv": {"time": "date", "lead": "8d", "members": MEMBERS},
    "frankfurt_leads.parquet": {**LEADS, "members": MEMBERS, "predictors": "hres"},
}
STRETCHES, DAYS = 200, 400


def table_of(name: str) -> pd.DataFrame:
    return pd.read_csv(data_file(name)) if name.endswith(".csv") else pd.read_parquet(data_file(name))


def flagged(table: pd.DataFrame, **roles: Any) -> np.ndarray:
    """The rows in which a hindcast with no start date leaves a value out."""

    def values(archive: Archive) -> np.ndarray:
        return np.nan_to_num([archive.transformed_obs, archive.mean, *archive.predictors.values()], nan=-1e9)

    columns = Columns(**roles)
    opened = with_roles(open_source(table, columns, None), columns, Needs())
    archive = read_archive(opened.source, opened.columns, Method())
    kept = screened_in_turn(archive, Method(), None, [jp.emos.Regression(jp.emos.Sliding())])
    return (values(kept) != values(archive)).any(0)


def share_found(whole: pd.DataFrame, column: str, code: float | None, first: int, last: int) -> float:
    """Of one wrong value in each of many stretches of an archive. With no `code`, it is 44 too high."""
    rng = np.random.default_rng(0)
    whole = whole.dropna()
    rows = rng.integers(len(whole) - DAYS, size=(STRETCHES, 1)) + np.arange(DAYS)
    table = whole.iloc[rows.ravel()].reset_index(drop=True).assign(stretch=np.arange(rows.size) // DAYS)
    wrong = DAYS * np.arange(STRETCHES) + rng.integers(first, last, STRETCHES)
    table.loc[wrong, column] = table.loc[wrong, column] + 44 if code is None else code
    return float(flagged(table, **DAILY, members=MEMBERS, by="stretch")[wrong].mean())


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    for name, roles in ARCHIVES.items():
        rows = flagged(table_of(name), **roles)
        print(f"{name}: {rows.sum()} of {len(rows)} rows flagged")
    for name in "magdeburg_24h.csv", "innsbruck_rain.csv":
        for column in "obs", "m03":
            for code in 9999, 999.9, -99, None:
                shares = [share_found(table_of(name), column, code, *days) for days in ((0, 10), (10, DAYS))]
                case = f"{name}, {column} = {code or '+44'}"
                print(f"{case}: {shares[0]:.0%} found at first, then {shares[1]:.0%}")
    cities = table_of("us_cities.parquet")
    published, cleaned = (
        jp.labelled.hindcast(each, **CITIES, schemes=["sliding", "adaptive"]).forecasts
        for each in (cities, cities[~((cities["obs"] - cities["tmax"]).abs() > 30)])
    )
    both = published.merge(cleaned, on=["station", "valid", "lead_h", "scheme"], suffixes=("", "_cleaned"))
    print(both.dropna(subset=["crps", "crps_cleaned"]).groupby("scheme")[["crps", "crps_cleaned"]].mean())


if __name__ == "__main__":
    main()
