"""Draw the README's figure from its own example: `python docs/figure.py`."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxpost as jp
from jaxpost.distributions import Censored, Ensemble, Logistic, Squared

HERE, example = Path(__file__).parent, {}
exec(re.search(r"```python\n(.*?)```", (HERE.parent / "README.md").read_text(), re.DOTALL)[1], example)
rows = example["result"].forecasts
obs, time = rows["obs"].to_numpy(), pd.to_datetime(rows["rownames"]).to_numpy()
forecasts = {
    "Raw ensemble": Ensemble(example["table"].filter(like="rainfc").tail(len(rows)).to_numpy()),
    "Calibrated": Squared(
        Censored(Logistic(rows["loc"].to_numpy(), rows["scale"].to_numpy()), np.zeros(len(rows)))
    ),
}
figure, axes = plt.subplots(
    2, 2, figsize=(9, 5), width_ratios=[2.4, 1], sharex="col", sharey="col", layout="constrained"
)
for (title, forecast), (left, right) in zip(forecasts.items(), axes, strict=True):
    jp.plots.fan(time[-90:], forecast[-90:], obs[-90:], ax=left).set_ylabel(f"{title}\nRain (mm)")
    jp.plots.pit_histogram(obs, forecast, ax=right).set_ylabel("Frequency")
axes[1, 0].get_legend().remove()
axes[0, 1].set(xlabel="", title="Flat is calibrated")
figure.savefig(HERE / "innsbruck.png", dpi=100)
