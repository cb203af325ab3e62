"""The plain and threshold-weighted CRPS of 400,000 × 50 members, against the best of scoringrules."""

import functools
import importlib.util
from collections.abc import Callable

import numpy as np

import jaxpost as jp
from benchmarks.common import begin, magdeburg, record, skip, timed, verdict


def race(title: str, score: Callable, peer: Callable, estimators: tuple[str, ...], target: float) -> None:
    ours = timed(score)
    peers = {name: timed(functools.partial(peer, estimator=name), 3) for name in estimators}
    name = min(peers, key=lambda name: peers[name].seconds)
    np.testing.assert_allclose(ours.result, peers[name].result, atol=1e-10)
    record(
        f"{title}, 400,000 × 50",
        ours,
        peer=(f"scoringrules with numba, `{name}`", peers[name].seconds),
        accuracy="Equal to 1e-10",
    )
    gain = peers[name].seconds / ours.seconds
    verdict(f"{gain:.1f}× faster", f"{target}×", gain > target)


def main() -> None:
    begin("Ensemble CRPS, 400,000 × 50")
    if not all(map(importlib.util.find_spec, ["scoringrules", "numba"])):
        skip("scoringrules or numba is not installed")
    import scoringrules

    obs, members, _ = magdeburg()
    rows = np.random.default_rng(0).choice(np.flatnonzero(np.isfinite(obs + members.sum(1))), 400_000)
    obs, members = obs[rows], np.ascontiguousarray(members[rows])
    threshold = float(np.quantile(obs, 0.9))
    plain, weighted = (
        functools.partial(function, obs, members, backend="numba")
        for function in (scoringrules.crps_ensemble, scoringrules.twcrps_ensemble)
    )
    usual = ("qd", "nrg", "int")
    ours = functools.partial(jp.scores.crps_ensemble, obs, members)
    race("Ensemble CRPS", ours, plain, usual, 1)
    race("Fair CRPS", functools.partial(ours, fair=True), plain, ("pwm", "fair"), 1)
    race(
        "Threshold-weighted CRPS",
        lambda: jp.scores.twcrps(obs, jp.distributions.Ensemble(members), threshold),
        functools.partial(weighted, a=threshold),
        usual,
        2,
    )


if __name__ == "__main__":
    main()
