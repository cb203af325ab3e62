"""Calibrators as a user would write them, simple enough that a test can work out their forecasts."""

import dataclasses

import numpy as np

import jaxpost as jp


def errors(cases):
    return np.where(cases.complete, cases.obs - cases.mean, 0)


@jp.calibration.register
@dataclasses.dataclass(frozen=True)
class MeanError(jp.calibration.Calibrator):
    """Adds the mean of the errors that it was fitted to."""

    name = "mean_error"

    scale: float = 2.0
    refit_days: float = 10

    def fit(self, cases):
        return {"sums": [errors(cases).sum(1), cases.complete.sum(1)]}

    def predict(self, state, cases):
        assert np.isnan(cases.obs).all()
        total, count = state["sums"]
        loc = cases.mean + (total / np.maximum(count, 1))[:, None]
        return jp.distributions.Normal(loc, self.scale), jp.Status.OK


@jp.calibration.register
class RunningError(MeanError):
    """Adds the mean of all the errors that are known."""

    name = "running_error"

    def update(self, state, cases):
        return {"sums": [old + new for old, new in zip(state["sums"], self.fit(cases)["sums"], strict=True)]}


@jp.calibration.register
class SharedError(jp.calibration.Calibrator):
    """Adds the mean error of all series to each member."""

    name = "shared_error"
    learns_across_series = True

    def fit(self, cases):
        return float(errors(cases).sum() / cases.complete.sum())

    def predict(self, state, cases):
        return jp.distributions.Ensemble(cases.members + state), jp.Status.OK
