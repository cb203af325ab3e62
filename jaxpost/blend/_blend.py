"""The blend as a calibrator."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpost._runtime.chunks import Advance
from jaxpost._runtime.progress import Progress, reporting
from jaxpost._runtime.records import saved_as
from jaxpost._status import Status, has_result
from jaxpost.blend._mixing import Mixer, pairs
from jaxpost.blend._parts import FittedPart, fitted, followed
from jaxpost.blend._weights import best_weights
from jaxpost.calibration import Calibrated, Calibrator, Cases
from jaxpost.calibration._calendar import check_days
from jaxpost.calibration._calibrator import FitSummary
from jaxpost.calibration._fading import Events, FadingSums
from jaxpost.calibration._reasons import reason_titles, with_bias
from jaxpost.calibration._rows import FlatRows
from jaxpost.families import Family

_LONGEST_TRIAL = np.timedelta64(365, "D")


class Evidence(NamedTuple):
    """The sums of the parts' verified scores, for each series or for all together."""

    minute: np.ndarray
    sums: np.ndarray


@saved_as("blend_state")
class BlendState(NamedTuple):
    parts: tuple[FittedPart, ...]
    series: np.ndarray
    """The numbers of those that were fitted."""
    minute: np.ndarray
    """With `sums`, the `Evidence`."""
    sums: np.ndarray


@saved_as("blend.Blend")
@dataclasses.dataclass(frozen=True)
class Blend(Calibrator):
    """A weighted mean of other calibrators' forecasts.

    Parts of one family average their parameters, so the blend stays in that family. Any others average 100
    quantiles, and give an `Ensemble`. The weights are those that would have given the least CRPS on the
    parts' own past forecasts, as far as those were verified at the issue time. They start even, except that a
    network with few training rows starts lower. Where a part has no forecast, the others share its weight.
    It runs on the host.

    Args:
        parts: The calibrators, such as `emos.Regression`, `neural.Network` or your own. If one learns across
            series, all series share their weights.
        half_life: The days in which the say of a verified score halves.
        prior_times: The starting weights count as much as this many valid times.

    Raises:
        TypeError, ValueError: If there is no part, a part is no calibrator, or a setting is not positive.

    Example:
        >>> blend = jp.blend.Blend([jp.emos.Regression("adaptive"), jp.neural.Network()])
        >>> [part.name for part in blend.parts]
        ['adaptive', 'network']
    """

    parts: Sequence[Calibrator]
    half_life: float = 365
    prior_times: float = 60

    name = "blend"

    def __post_init__(self) -> None:
        parts = tuple(self.parts) if isinstance(self.parts, list | tuple) else ()
        if not parts or not all(isinstance(part, Calibrator) for part in parts):
            raise TypeError(
                "parts must be a list of calibrators, such as [emos.Regression(), neural.Network()]; "
                f"got {self.parts!r}"
            )
        check_days("half_life", self.half_life)
        if not 0 < self.prior_times < np.inf:
            raise ValueError(f"prior_times must be a positive number; got {self.prior_times!r}")
        self.__dict__.update(
            parts=parts,
            min_rows=min(part.min_rows for part in parts),
            learns_across_series=any(part.learns_across_series for part in parts),
            _serves_new_sites=any(part._serves_new_sites for part in parts),
            _needs_members=any(part._needs_members for part in parts),
        )

    @property
    def _family(self) -> Family | None:
        first = self.parts[0]._family
        return first if all(part._family == first for part in self.parts) else None

    @property
    def _weight_names(self) -> list[str]:
        titles = [part._title for part in self.parts]
        return [f"weight_{title}" + f"_{k + 1}" * (titles.count(title) > 1) for k, title in enumerate(titles)]

    def _coefficient_titles(self, has_spread: bool, predictors: tuple[str, ...]) -> dict[str, str]:
        titles = {name: name.replace("_", " of ", 1) for name in self._weight_names}
        return titles | (reason_titles(predictors) if self._explains else {})

    def _explaining(self) -> Calibrator:
        if self._family is None:
            return self
        twin = super()._explaining()
        twin.__dict__["parts"] = tuple(part._explaining() for part in self.parts)
        return twin

    def _reasons(
        self, cases: Cases, results: Sequence[Calibrated], blended: Calibrated
    ) -> dict[str, np.ndarray]:
        """The parts' reasons, with the blend's weights."""
        weights = [blended.coefficients[name] for name in self._weight_names]
        reasons = {
            name: sum(
                weight * np.nan_to_num(each.coefficients.get(name, 0))
                for weight, each in zip(weights, results, strict=True)
                if each.coefficients
            )
            for name in reason_titles(list(cases.predictors))
        }
        assert self._family is not None
        return with_bias(reasons, self._family, blended.parameters, cases.mean)

    def _no_evidence(self, cases: Cases) -> Evidence:
        keys, count = 1 if self.learns_across_series else len(cases.lead), len(self.parts)
        return Evidence(np.zeros(keys, np.int64), np.zeros((keys, 1 + count + len(pairs(count)))))

    def _prior(self, results: Sequence[Calibrated]) -> np.ndarray:
        """(rows, parts). At a site with no obs, a part that allows for that speaks alone."""
        status = np.stack([result.status for result in results], 1)
        is_new = status == Status.NEW_SITE
        trust = [
            np.ones(len(status)) if result.training_rows is None else part._trust(result.training_rows)
            for part, result in zip(self.parts, results, strict=True)
        ]
        return np.where(is_new.any(1, keepdims=True), is_new, has_result(status)) * np.stack(trust, 1)

    def _mixed(
        self, cases: Cases, results: Sequence[Calibrated], earlier: Evidence
    ) -> tuple[Calibrated, Evidence]:
        rows, mixer = FlatRows.of(cases), Mixer(self._family)
        whole, results = (
            results,
            [jax.tree.map(rows.flat, each._replace(coefficients=None)) for each in results],
        )
        prior, obs, dtype = self._prior(results), rows.flat(cases.obs), cases.mean.dtype
        parts = [mixer.values(result).astype(dtype) for result in results]

        key = np.zeros_like(rows.time) if self.learns_across_series else rows.origin[0]
        (verified,) = np.nonzero(np.isfinite(obs) & (prior > 0).all(1))
        scores = mixer.scores(obs[verified], [each[verified] for each in parts])
        verified, scores = (each[np.isfinite(scores).all(1)] for each in (verified, scores))
        # Rows of one time share their weather, so together they count once.
        _, time, together = np.unique(
            [key[verified], rows.time[verified]], axis=1, return_inverse=True, return_counts=True
        )
        terms = np.column_stack([np.ones(len(verified)), scores]) / together[time.ravel(), None]
        (kept,) = np.nonzero(earlier.sums[:, 0] > 0)
        sums = FadingSums(
            [self.half_life] * terms.shape[1],
            Events(key[verified], rows.time[verified], terms),
            Events(kept, earlier.minute[kept], earlier.sums[kept]),
        )
        weights = best_weights(sums.at(key, rows.issued), prior, self.prior_times)

        has_forecast, status = prior.sum(1) > 0, np.stack([result.status for result in results], 1)
        status = np.where(has_forecast, status[np.arange(len(obs)), weights.argmax(1)], status[:, 0])
        mean = sum(weight[:, None] * each for weight, each in zip(weights.T, parts, strict=True))
        forecast, parameters = mixer.forecast(np.where(has_forecast[:, None], mean, np.nan).astype(dtype))
        counts = [result.training_rows for result in results if result.training_rows is not None]
        named = dict(zip(self._weight_names, np.where(has_forecast, weights.T, np.nan), strict=True))
        flat = Calibrated(forecast, None, np.max(counts, 0) if counts else None, parameters, named)
        status = rows.laid_out(status.astype(np.int32), Status.MISSING_INPUT)
        latest, evidence = sums.latest, self._no_evidence(cases)
        evidence.minute[latest.key], evidence.sums[latest.key] = latest.minute, latest.terms
        blended = jax.tree.map(rows.laid_out, flat)._replace(status=status)
        if self._explains:
            blended.coefficients.update(self._reasons(cases, whole, blended))
        return blended, evidence

    def _replay(self, cases: Cases, start: Any, progress: Progress) -> tuple[Calibrated, Evidence]:
        results = []
        with reporting(progress) as report:

            def of_part(done: int, _: str, share: float) -> None:
                report(self.name, (done + share) / len(self.parts))

            for done, part in enumerate(self.parts):
                results.append(part._checked_hindcast(cases, start, functools.partial(of_part, done)))
        return self._mixed(cases, results, self._no_evidence(cases))

    def hindcast(self, cases: Cases, start: Any = None, progress: Progress = False) -> Calibrated:
        """As `Calibrator.hindcast`, from each part's own hindcast. The weights learn from `start` on."""
        return self._replay(cases, start, progress)[0]

    def fit(self, cases: Cases) -> BlendState:
        """Fit each part, and score their hindcasts of the last third of the archive, or of its last year."""
        return self._train(cases, cases._last_obs(), None, None)

    def predict(self, state: BlendState, cases: Cases) -> Calibrated:
        """The forecast and status of each case. Its `coefficients` are the weights."""
        return self._follow(state, cases._with_obs(False))[0]

    def update(self, state: BlendState, cases: Cases) -> BlendState:
        """With these new obs in each part, and in the weights."""
        return self._follow(state, cases)[1]

    def _train(self, cases: Cases, until: np.datetime64, start: Any, progress: Advance | None) -> BlendState:
        past = cases._only(cases.time <= until)
        first = np.fmin.reduce(past.time, None, initial=until)
        trial = until - min((until - first) // 3, _LONGEST_TRIAL)
        report = False if progress is None else lambda _, share: progress(share / 2)
        evidence = (
            self._replay(past, trial, report)[1] if (past.time >= trial).any() else self._no_evidence(cases)
        )
        parts = tuple(fitted(part, cases, until, start) for part in self.parts)
        return BlendState(parts, np.array(cases.series), *evidence)

    def _summary(self, state: BlendState, cases: Cases, until: np.datetime64) -> FitSummary:
        status, rows = (np.array([part[k] for part in state.parts]) for k in (1, 2))
        return FitSummary(status.min(0), rows.max(0), np.full(status.shape[1], np.nan))

    def _for_stations(self, state: BlendState, index: np.ndarray) -> BlendState:
        both = zip(self.parts, state.parts, strict=True)
        return state._replace(
            parts=tuple(fit._replace(state=part._for_stations(fit.state, index)) for part, fit in both)
        )

    def _follow(self, state: BlendState, cases: Cases, wanted: Any = None) -> tuple[Calibrated, BlendState]:
        index = np.arange(len(cases.lead))
        if self.learns_across_series:  # the state is kept whole, whichever series the cases have
            positions = {number: position for position, number in enumerate(state.series.tolist())}
            index = np.array([positions.get(number, -1) for number in cases.series.tolist()])
        both = zip(self.parts, state.parts, strict=True)
        results, parts = zip(*(followed(part, fit, cases, index) for part, fit in both), strict=True)
        result, evidence = self._mixed(cases, results, Evidence(state.minute, state.sums))
        return result, BlendState(parts, state.series, *evidence)
