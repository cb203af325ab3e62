"""The network as a calibrator: its settings, and when it is trained."""

import dataclasses
from typing import Any

import numpy as np

from jaxpost._numerics.arrays import check_count
from jaxpost._runtime.progress import Progress, reporting
from jaxpost._runtime.records import saved_as
from jaxpost._status import Status
from jaxpost._training.step import Weights
from jaxpost.calibration import Calibrated, Calibrator, Cases
from jaxpost.calibration._calendar import DAY, check_days, time_in_minutes
from jaxpost.calibration._calibrator import FitSummary
from jaxpost.calibration._reasons import reason_titles
from jaxpost.families import Family
from jaxpost.families._losses import check_loss, threshold_of
from jaxpost.families._registry import get_family
from jaxpost.neural import _train
from jaxpost.neural._archive import Archive
from jaxpost.neural._forecasts import Forecasts
from jaxpost.neural._inputs import scaling_of
from jaxpost.neural._state import NetworkState, Trained

_GROWTH_TO_REFIT, _GROWTH_TO_RESTART = 1.15, 2.0
_ROWS_TO_TRUST = 1000
_OBS_TO_KNOW_A_SITE = 7
_FASTEST_DECAY = 0.03  # of a weight, in one step
_HIDDEN_SHARES = (0.1, 0.3)  # of the training rows pose as a site with no obs: without coords, and with
_SMALLER_DECAYS = (0.3, 0.1, 0.03)
_CLEAR_GAIN = 0.015  # in the held-out loss: about 3% of a CRPS


@saved_as("neural.Network")
@dataclasses.dataclass(frozen=True)
class Network(Calibrator):
    """A network that corrects the raw forecast at all sites and leads at once.

    Its inputs are the forecast's moments, the predictors, the lead, the hour, the season, any coordinates, a
    learned embedding of the site, and running means of the verified errors as they stood at the issue time.
    Several networks are averaged. Each stops early on its own fifth of the weeks. It runs on the host.

    Args:
        family, lower, upper: As in `emos.fit`.
        loss: "crps" or "log". By default the CRPS for a family of a location and a scale alone, where it is
            cheap, and for one whose support moves, such as `censored_gev`. Otherwise the log score.
            A threshold-weighted CRPS, such as "twcrps_20", waits for 40 obs above its threshold.
        seed: The same seed gives the same forecasts.
        networks: How many are averaged.
        hidden: The width of the hidden layer.
        learning_rate: That of AdamW.
        weight_decay: That of AdamW for 1,000 days at one site. It falls in proportion as the archive grows,
            and further if that clearly improves the held-out weeks.
        refit_days: A hindcast trains on from the last weights so often, and whenever the rows have grown by
            15%. It starts afresh once they have doubled.
        min_rows: With fewer complete rows in all, or with obs that hardly ever change, there is no forecast.

    Raises:
        ValueError: If the family or the loss is unknown, or a setting is out of range.

    Example:
        >>> network = jp.neural.Network(family="censored_logistic", seed=1)
        >>> network.name
        'network'
    """

    family: Any = "normal"
    lower: float | None = None
    upper: float | None = None
    loss: str | None = None
    seed: int = 0
    networks: int = 4
    hidden: int = 64
    learning_rate: float = 2e-3
    weight_decay: float = 5.0
    refit_days: float = 90
    min_rows: int = 100

    name = "network"
    learns_across_series = True
    _needs_members = False
    _serves_new_sites = True

    def __post_init__(self) -> None:
        family = get_family(self.family, self.lower, self.upper)
        is_cheap = family.location_scale and len(family.parameters) == 2
        usual = "crps" if is_cheap or family._has_moving_support else "log"
        loss = usual if self.loss is None else self.loss
        check_loss("loss", loss)
        if loss == "log" and family._has_moving_support:
            raise ValueError(
                f"loss must be crps for {family.name}, as one step may put an obs outside its support"
            )
        check_days("refit_days", self.refit_days)
        for name in ("seed", "networks", "hidden", "min_rows"):
            check_count(name, getattr(self, name), minimum=int(name != "seed"))
        if not (0 < self.learning_rate < 1 and 0 <= self.weight_decay < np.inf):
            raise ValueError("learning_rate must lie between 0 and 1, and weight_decay must not be negative")
        # Kept as a value too, as another process may not have a user's family registered.
        setup = _train.Setup(family, loss, self.hidden, self.learning_rate)
        self.__dict__.update(family=family.name, _setup=setup)

    @property
    def _family(self) -> Family:
        return self.__dict__["_setup"].family

    def _rows_needed(self, archive: Archive) -> int:
        return archive.rows_needed(self.min_rows, threshold_of(self.loss))

    def _trust(self, training_rows: np.ndarray) -> np.ndarray:
        return 1 - 1 / (1 + (training_rows / _ROWS_TO_TRUST) ** 2)

    def _trained(self, archive: Archive, known: np.ndarray, last: Trained | None = None) -> Trained:
        """On the `known` rows, from the `last` weights and their scaling, or else afresh."""
        rows, has_obs = archive.rows, archive.with_obs(known)
        columns = archive.columns(has_obs)
        if last is None:
            scaling = scaling_of(self._family, columns, archive.obs, rows.time, known)
            block = int(np.clip((rows.time[known[-1]] - rows.time[known[0]]) // (20 * DAY), 1, 7)) * DAY
        else:
            scaling, block = last.scaling, last.block
        table = _train.Table(
            scaling.inputs(columns, known),
            rows.site[known].astype(np.int32),
            scaling.base(columns, known).astype(np.float32),
            archive.obs[known].astype(np.float32),
        )
        # Rows of one day share their weather, so they count for less than so many days would.
        worth = np.sqrt(len(known) * len(np.unique(rows.time[known] // DAY)))
        usual = min(self.weight_decay * 1000 / worth, _FASTEST_DECAY / self.learning_rate)
        is_shared = [not column.is_of_site for column in columns]
        hidden = _HIDDEN_SHARES[archive.cases.coords is not None] * (has_obs.sum() > 1)
        seeds = [(self.seed, number, len(known)) for number in range(self.networks)]

        def train(share: float) -> tuple[list[Weights], float]:
            values = scaling.size, scaling.unit, share * usual, is_shared, hidden
            constants = _train.Constants(*(np.asarray(each, np.float32) for each in values))
            weeks, start = rows.time[known] // block, None if last is None else last.networks
            return _train.train(self.__dict__["_setup"], table, constants, weeks, archive.sites, seeds, start)

        share = 1.0 if last is None else last.decay
        networks, loss = train(share)
        # The usual decay suits weak signals. It would flatten a strong one that is far from a line.
        for smaller in _SMALLER_DECAYS if last is None else ():
            rival = train(smaller)
            if not rival[1] < loss - _CLEAR_GAIN:
                break
            share, (networks, loss) = smaller, rival
        return Trained(networks, scaling, has_obs, len(known), block, share)

    def _coefficient_titles(self, has_spread: bool, predictors: tuple[str, ...]) -> dict[str, str]:
        return reason_titles(predictors) if self._explains else {}

    def hindcast(self, cases: Cases, start: Any = None, progress: Progress = False) -> Calibrated:
        """As `Calibrator.hindcast`, with refits that start from the last weights."""
        archive = Archive(self._family, cases)
        rows, complete = archive.rows, np.flatnonzero(archive.is_complete)
        is_wanted = rows.time >= (rows.time if start is None else time_in_minutes("start", start))
        status = np.where(is_wanted, Status.TOO_FEW_ROWS, Status.BEFORE_START)
        forecasts, issues = (
            Forecasts(self._family, archive, status, self._explains),
            np.unique(rows.issued[is_wanted]),
        )
        known = np.searchsorted(rows.time[complete], issues, "right")
        turn, trained, at_restart = int(np.searchsorted(known, self._rows_needed(archive))), None, 0
        with reporting(progress) as report:
            while turn < len(issues):
                report(self.name, turn / len(issues))
                if known[turn] >= _GROWTH_TO_RESTART * at_restart:
                    trained, at_restart = None, known[turn]
                trained = self._trained(archive, complete[: known[turn]], trained)
                is_old = (issues >= issues[turn] + self.refit_days * DAY) & (known > known[turn])
                is_due = is_old | (known >= _GROWTH_TO_REFIT * known[turn])
                first, turn = issues[turn], int(np.append(is_due, True).argmax())
                is_served = is_wanted & (rows.issued >= first) & (rows.issued <= issues[turn - 1])
                forecasts.add(trained, np.flatnonzero(is_served))
            report(self.name, 1.0)
        return forecasts.result()

    def fit(self, cases: Cases) -> NetworkState:
        """Train on every complete row, and keep the running errors."""
        archive = Archive(self._family, cases)
        known = np.flatnonzero(archive.is_complete)
        trained = self._trained(archive, known) if len(known) >= self._rows_needed(archive) else None
        return NetworkState(trained, archive.errors.history, archive.shortest_lead)

    def predict(self, state: NetworkState, cases: Cases) -> Calibrated:
        """The forecast and status of each case, with the family's parameters. A site keeps its number."""
        return self._follow(state, cases._with_obs(False))[0]

    def update(self, state: NetworkState, cases: Cases) -> NetworkState:
        """With these new obs in the running errors. The weights stay as they are."""
        return state._replace(history=Archive(self._family, cases, state).errors.history)

    def _summary(self, state: NetworkState, cases: Cases, until: np.datetime64) -> FitSummary:
        counted = super()._summary(state, cases, until)
        return (
            counted
            if state.trained
            else counted._replace(status=np.full_like(counted.status, Status.TOO_FEW_ROWS))
        )

    def _follow(
        self, state: NetworkState, cases: Cases, wanted: Any = None
    ) -> tuple[Calibrated, NetworkState]:
        archive = Archive(self._family, cases, state)
        forecasts = Forecasts(
            self._family, archive, np.full(len(archive.obs), Status.TOO_FEW_ROWS), self._explains
        )
        if state.trained is not None:
            # No refit comes in daily runs, so a new site's own errors are what makes it known.
            is_familiar = archive.errors.recent_obs() >= _OBS_TO_KNOW_A_SITE
            forecasts.add(state.trained, np.arange(len(archive.obs)), is_familiar)
        return forecasts.result(), state._replace(history=archive.errors.history)
