import jax
import numpy as np
import pandas as pd
import pytest

import jaxpost as jp


@pytest.fixture(scope="session")
def simulated():
    """Storms of the censored model: those that `model` is fitted on."""
    with jax.enable_x64(True):
        return jp.synthetic.storms(jax.random.key(0), 16, pixels=300, model="censored")


@pytest.fixture(scope="session")
def archive(simulated):
    return pd.concat(
        [
            pd.DataFrame({"storm": f"{row:03}", "x_km": xy[:, 0], "y_km": xy[:, 1], "forecast": f, "obs": o})
            for row, xy, f, o in zip(
                np.arange(16), simulated.coords, simulated.forecast, simulated.obs, strict=False
            )
        ],
        ignore_index=True,
    )


@pytest.fixture(scope="session")
def model(archive):
    with pytest.warns(UserWarning, match="too little rain to tell the range of 000"):
        return jp.labelled.storms.fit(archive.assign(obs=archive["obs"].where(archive["storm"] != "000", 0)))
