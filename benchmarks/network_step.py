"""A training step of the JGNM, beside the same network in PyTorch and the machine's matmul peak.

Both minimise the paper's loss, the log score: PyTorch has no gradient for the gamma's CRPS.
"""

import statistics
import time

import jax
import numpy as np

from benchmarks.common import begin, peak_gigabytes, record, skip, timed, verdict
from jaxpost.downscaling import Architecture, Training
from jaxpost.downscaling._archive import Normalisation
from jaxpost.downscaling._network import Shapes, Terrain
from jaxpost.downscaling._step import Batch, Setup, first_state, losses, train_step
from jaxpost.downscaling._weights import assemble

CASES = {
    "laptop preset, at Iberia's shapes": (
        Architecture(),
        Shapes(1, 3, 4, 19, 29),
        (5, 7),
        Training().batch,
        15,
    ),
    "paper's preset and shapes": (Architecture.paper(), Shapes(4, 6, 4, 100, 140), (20, 21), 2, 3),
}


def gigaflops(weights: dict[str, jax.Array], batch: Batch) -> float:
    """Of direct convolutions on the fine grid: two operations an entry, once forward and twice backward."""
    steps = batch.coarse.shape[2]
    uses = {"first": steps, "second": steps, "encoder": steps, "third": 1, "fourth": 1}
    entries = sum(
        uses.get(name.split(".")[0], 0) * value.size for name, value in weights.items() if "kernel" in name
    )
    return 6 * entries * batch.obs.size / 1e9


def compare(
    title: str,
    peak: float,
    architecture: Architecture,
    shapes: Shapes,
    coarse: tuple[int, int],
    size: int,
    repeats: int,
) -> None:
    import torch

    from benchmarks.torch_jgnm import Twin

    rng, cells = np.random.default_rng(0), (shapes.rows, shapes.columns)

    def uniform(*shape: int) -> np.ndarray:
        return rng.random(shape, np.float32)

    obs = np.maximum(10 * uniform(size, architecture.days, architecture.patch, architecture.patch) - 5, 0)
    batch = Batch(
        uniform(size, architecture.days, shapes.steps, *coarse, shapes.variables),
        obs,
        rng.integers(0, 4, (size, 2)),
    )
    terrain = Terrain(
        *(uniform(fine, own) / own for fine, own in zip(cells, coarse, strict=True)),
        uniform(*cells, 4),
        uniform(*cells) + 3,
    )
    unit = Normalisation(0 * uniform(*coarse, shapes.variables), np.ones(shapes.variables, np.float32))
    setup, key = Setup(architecture, shapes, Training(crps_weight=0), 1000), jax.random.key(0)
    state, constants = first_state(setup, key), jax.device_put((unit, terrain, key))
    twin, tensors = Twin(architecture, state.weights, terrain), [torch.tensor(each) for each in batch]

    @jax.jit
    def loss(weights: dict[str, jax.Array], batch: Batch) -> jax.Array:
        valid = np.ones(obs.shape[:2], bool)
        output = assemble(architecture, shapes, weights)(
            batch.coarse, valid, constants[1], batch.corner, obs.shape[-2:], None
        )
        return losses(output, batch.obs, 0, constants[1])[0] / obs.size

    (value, gradient), theirs = (
        jax.value_and_grad(loss)(state.weights, batch),
        twin.loss(*tensors, dropout=False),
    )
    theirs.backward()
    np.testing.assert_allclose(value, theirs.item(), rtol=1e-4)
    first_layer = gradient["encoder.bias"]
    np.testing.assert_allclose(
        first_layer, twin.weights["encoder.bias"].grad, atol=1e-3 * np.abs(first_layer).max()
    )

    compilation, times = (
        timed(lambda: train_step(setup, state, batch, *constants), 1).compilation,
        {"ours": [], "torch": []},
    )
    for _ in range(3):  # in turns, as the machine's speed drifts
        for name, step in (
            ("ours", lambda: train_step(setup, state, batch, *constants)),
            ("torch", lambda: twin.step(*tensors)),
        ):
            time.sleep(0.5)
            times[name].append(timed(step, -(-repeats // 3)).seconds)
    ours, peer = map(statistics.median, times.values())
    rate = gigaflops(state.weights, batch) / ours
    record(
        f"A float32 training step of the {title}: {rate:.0f} GFLOP/s, of a matmul peak of {peak:.0f}",
        ours,
        peer=("PyTorch", peer),
        accuracy="Loss to 1e-4",
        compilation=compilation,
        memory=peak_gigabytes(),
    )
    verdict(f"PyTorch {peer:.3f} s: {peer / ours:.2f}×", "1×", ours <= peer)


if __name__ == "__main__":
    begin("A training step of the JGNM, in float32")
    try:
        import torch  # noqa: F401
    except ImportError:
        skip("PyTorch is not installed")
    jax.config.update("jax_enable_x64", False)
    square, product = jax.numpy.ones((2048, 2048)), jax.jit(lambda matrix: matrix @ matrix)
    peak = 2 * 2048**3 / timed(lambda: product(square)).seconds / 1e9
    for title, case in CASES.items():
        compare(title, peak, *case)
