"""One Innsbruck fit, beside Optax L-BFGS on the same penalised likelihood, and beside ondil.

Each is fitted on 2015 to 2018, and scored on 2019.
"""

import contextlib
import importlib.util
import json
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

import jaxpost as jp
from benchmarks.common import Timing, begin, data_file, in_new_process, record, timed, verdict
from jaxpost.additive import cyclic
from jaxpost.multivariate import _blocks, _estimate, _fit, _layout, _likelihood, _solver

HOURS = range(192, 217, 6)
OBS = [f"obs_{hour}" for hour in HOURS]
TERMS = (
    *([[cyclic("yday", 365.25, by=f"{name}_ens_{hour}")] for hour in HOURS] for name in ("mean", "logsd")),
    [cyclic("yday", 365.25)],
)


def archive() -> tuple[pd.DataFrame, pd.DataFrame]:
    table = pd.read_csv(data_file("innsbruck_leads.csv"))
    return table[table["init"] < "2019"], table[table["init"] >= "2019"]


def score(test: pd.DataFrame, forecast: Any) -> float:
    return float(jp.scores.dawid_sebastiani(test[OBS], forecast).mean())


def by_optax(fit: jp.multivariate.Fit, train: pd.DataFrame) -> Timing:
    """It is given our smoothing, standardisation and gradient, and stops 0.001 from the minimum."""
    layout = _layout.layout_of(fit._structure)
    rows = _fit.training_rows(train[OBS].to_numpy(), train, None, layout.names)
    problem = jax.jit(_estimate.prepare, static_argnums=0)(_solver.JointSettings(layout), *rows)
    penalty = _blocks.penalty_of(layout, fit._log_smoothing, float)
    # Without this scaling the heavily penalised coefficients would stall it.
    scale = (len(train) + penalty) ** -0.5

    def objective(z: jax.Array) -> jax.Array:
        return _likelihood.quick_loss(layout, problem.data, z * scale)[0] + penalty @ (z * scale) ** 2 / 2

    least, solver = jax.jit(objective)(fit.coef / scale), optax.lbfgs()

    def step(carry: Any) -> Any:
        z, state = carry
        value, gradient = optax.value_and_grad_from_state(objective)(z, state=state)
        change, state = solver.update(gradient, state, z, value=value, grad=gradient, value_fn=objective)
        return z + change, state

    def going(carry: Any) -> jax.Array:
        return (optax.tree.get(carry[1], "value") > least + 1e-3) & (
            optax.tree.get(carry[1], "count") < 20_000
        )

    run = jax.jit(lambda z: jax.lax.while_loop(going, step, (z, solver.init(z))))
    timing = timed(lambda: run(problem.start / scale))
    z, state = timing.result
    assert abs(optax.tree.get(state, "value") - least) <= 1e-3
    return timing._replace(result=jp.multivariate.Fit(**vars(fit) | {"coef": z * scale}))


def by_ondil(train: pd.DataFrame, test: pd.DataFrame, method: str) -> Timing:
    """It has no penalised splines, so the seasons are two harmonics, which its lasso may drop."""
    from ondil.distributions import MultivariateNormalInverseModifiedCholesky
    from ondil.estimators import MultivariateOnlineDistributionalRegressionPath

    def design(table: pd.DataFrame) -> np.ndarray:
        angle = 2 * np.pi * table[["yday"]].to_numpy() / 365.25 * [1, 2]
        season = np.c_[np.ones(len(table)), np.sin(angle), np.cos(angle)]
        names = [f"{name}_ens_{hour}" for name in ("mean", "logsd") for hour in HOURS]
        centred = table[names] - train[names].mean()
        return np.hstack([season[:, 1:], *(season * centred[[name]].to_numpy() for name in names)])

    own = [np.r_[:4, 4 + 5 * index : 9 + 5 * index] for index in range(10)]
    equation = {
        0: dict(enumerate(own[:5])),
        1: dict(enumerate(own[5:])),
        2: dict.fromkeys(range(10), np.r_[:4]),
    }
    model = MultivariateOnlineDistributionalRegressionPath(
        MultivariateNormalInverseModifiedCholesky(), equation, method=method, verbose=0
    )
    x, y = design(train), train[OBS].to_numpy()
    with contextlib.redirect_stdout(None):  # it prints even when told not to
        timing = timed(lambda: model.fit(x, y), repeats=2)
    loc, diagonal, lower = model.predict_distribution_parameters(design(test)).values()
    covariance = jnp.asarray(np.linalg.inv(lower.mT @ diagonal @ lower))
    return timing._replace(result=jp.distributions.ModifiedCholesky.from_covariance(loc, covariance))


def main() -> None:
    begin("Joint forecasts at Innsbruck, 5 leads × 4 years")
    train, test = archive()
    began = time.perf_counter()
    in_new_process("benchmarks.joint", "cold")
    cold = time.perf_counter() - began
    ours = timed(lambda: jp.multivariate.fit(train[OBS], train, *TERMS))
    assert ours.result.converged
    our_score = score(test, jp.multivariate.predict(ours.result, test))

    peer = by_optax(ours.result, train)
    peers = {
        "Optax L-BFGS, smoothing given": peer._replace(result=jp.multivariate.predict(peer.result, test))
    }
    assert abs(score(test, peers["Optax L-BFGS, smoothing given"].result) - our_score) < 0.002
    if importlib.util.find_spec("ondil"):
        peers |= {f"ondil, {method}": by_ondil(train, test, method) for method in ("ols", "lasso")}
    else:
        print("  skipped: the peer ondil is not installed")
    for name, peer in peers.items():
        record(
            f"A joint fit of five leads, smoothing chosen; {cold:.0f} s in a new process",
            ours,
            peer=(name, peer.seconds),
            accuracy=f"Score {our_score:.3f}, and theirs {score(test, peer.result):.3f}",
        )
    verdict(f"{ours.seconds:.2f} s", "1 s", ours.seconds < 1)
    verdict(f"{cold:.1f} s", "20 s in a new process", cold < 20)


if __name__ == "__main__":
    if sys.argv[1:]:
        jax.config.update("jax_enable_x64", True)
        table = archive()[0]
        print(json.dumps({"loglik": float(jp.multivariate.fit(table[OBS], table, *TERMS).loglik)}))
    else:
        main()
