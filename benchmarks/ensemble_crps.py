"""The CRPS of 400,000 ensembles of 50 members, against the fastest estimator of scoringrules."""

import functools
import importlib.util

import numpy as np

import jaxpost as jp
from benchmarks.common import begin, magdeburg, record, skip, timed, verdict


def main() -> None:
    begin("Ensemble CRPS, 400,000 × 50")
    if not all(map(importlib.util.find_spec, ["scoringrules", "numba"])):
        skip("scoringrules or numba is not installed")
    import scoringrules

    obs, members, _ = magdeburg()
    rows = np.random.default_rng(0).choice(np.flatnonzero(np.isfinite(obs + members.sum(1))), 400_000)
    obs, members = obs[rows], np.ascontiguousarray(members[rows])
    for fair, estimators in ((False, ("qd", "nrg", "int")), (True, ("pwm", "fair"))):
        ours = timed(functools.partial(jp.scores.crps_ensemble, obs, members, fair=fair))
        peer = functools.partial(scoringrules.crps_ensemble, obs, members, backend="numba")
        peers = {name: timed(functools.partial(peer, estimator=name), 3) for name in estimators}
        name = min(peers, key=lambda name: peers[name].seconds)
        np.testing.assert_allclose(ours.result, peers[name].result, atol=1e-10)
        record(
            f"{'Fair' if fair else 'Ensemble'} CRPS, 400,000 × 50",
            ours,
            peer=(f"scoringrules with numba, `{name}`", peers[name].seconds),
            accuracy="Equal to 1e-10",
        )
        verdict(f"{peers[name].seconds / ours.seconds:.1f}× faster", "1×", ours.seconds < peers[name].seconds)


if __name__ == "__main__":
    main()
