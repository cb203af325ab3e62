"""What is the chance that five days' rain pass 30 mm? That takes scenarios, as wet days come together.

python examples/five_days_rain.py ../shared/data/frankfurt_leads.parquet [--above 30] [--from 2015-01-01]
"""

import argparse

import pandas as pd

import jaxpost as jp

parser = argparse.ArgumentParser(description="Forecast the sum of a run's daily rain.")
parser.add_argument("file", help="a table with the columns valid, lead_h, obs, and members m01, m02, ...")
parser.add_argument("--above", type=float, default=30, help="in mm")
parser.add_argument("--from", dest="start", default="2015-01-01", help="earlier rows only train")
options = parser.parse_args()

columns = {"time": "valid", "lead": "lead_h", "members": "m[0-9]*", "start": options.start}
model = {"schemes": "adaptive", "family": "censored_logistic", "transform": "sqrt", "loss": "crps"}
rows = jp.labelled.hindcast(options.file, **columns, **model, ensemble=200, join="gaussian").forecasts

issued = pd.to_datetime(rows["valid"]) - pd.to_timedelta(rows["lead_h"], "h")
by_run = rows.filter(regex="^(obs|member_.*)$").groupby(issued)
sums = by_run.sum(min_count=rows["lead_h"].nunique()).dropna()  # the runs that have every day
fell = sums.pop("obs")
chance = (sums > options.above).mean(axis=1)

print(pd.DataFrame({"chance": chance, "fell": fell}).nlargest(5, "chance").round(2).to_string())
print(f"Of {len(fell)} runs, {(fell > options.above).sum()} passed {options.above:g} mm.")
print(f"The scenarios expected {chance.sum():.1f}.")
