import dataclasses

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpost as jp
from jaxpost import downscaling
from jaxpost.downscaling import Architecture, Training, _train
from jaxpost.downscaling._calibration import calibration
from jaxpost.downscaling._network import Output
from tests.support import central_difference, counting_compilations

KEY, PAST, TEST = jax.random.key(0), slice(400), slice(400, None)
SMALL = Architecture(channels=8, memory=4, heads=2, coarse_kernel=0, embedding=0, days=4, patch=5)
BRIEF = Training(epochs=4, learning_rate=0.01, patience=1, crps_weight=0)
WITHHELD = np.arange(48).reshape(6, 8) % 5 == 0


@pytest.fixture(scope="module")
def run():
    """Only the third of the day's four steps brings rain."""
    return jp.synthetic.rain(KEY, 500, (6, 8), hours=(0, 0, 1, 0))


def fit(run, wrap=np.asarray, **settings):
    obs, coarse = wrap(np.where(WITHHELD, np.nan, run.obs[PAST])), wrap(run.coarse[PAST])
    settings = {"static": run.height, "architecture": SMALL, "training": BRIEF, **settings}
    return downscaling.fit(KEY, obs, coarse, run.time[PAST], run.grid, **settings)


@pytest.fixture(scope="module")
def model(run):
    return fit(run)


class Lazy:
    """An archive that can only be read by short slices, and fails after some."""

    def __init__(self, values, reads=np.inf):
        self._values, self.shape, self.dtype, self.reads = values, values.shape, values.dtype, reads

    def __getitem__(self, index):
        self.reads -= 1
        if self.reads < 0:
            raise KeyboardInterrupt
        assert self._values[index].size <= 2000
        return self._values[index]


def test_it_beats_climatology_also_in_cells_that_it_never_saw(run, model):
    ours = np.asarray(
        jp.scores.crps(run.obs[TEST], downscaling.predict(model, run.coarse[TEST], run.time[TEST]))
    )
    climate = np.asarray(
        jp.scores.crps_ensemble(
            run.obs[TEST], np.broadcast_to(run.obs[PAST].transpose(1, 2, 0), (100, 6, 8, 400))
        )
    )
    for cells in (WITHHELD, ~WITHHELD):
        assert ours[:, cells].mean() < 0.87 * climate[:, cells].mean()
    assert model.validation_loss[-1] < model.validation_loss[0]


def test_the_networks_differ_and_their_logits_are_averaged(run, model):
    def logit(weights):
        forecast = downscaling.predict(
            dataclasses.replace(model, weights=weights), run.coarse[:3], run.time[:3]
        )
        return jax.scipy.special.logit(forecast.p_wet)

    first, second = (logit(2 * model.weights[k : k + len(model.names)]) for k in (0, len(model.names)))
    assert np.abs(first - second).mean() > 0.01
    assert_allclose(logit(model.weights), (first + second) / 2, atol=1e-3)


def test_the_attention_learns_which_hours_matter(run, model):
    weights = downscaling.attention(model, run.coarse[TEST], run.time[TEST]).mean((0, 1, 2))
    assert_allclose(weights.sum(), 1, rtol=1e-4)
    assert weights[2] > 0.4


@pytest.mark.slow
def test_an_optax_optimiser_trains_and_owns_its_checkpoint(run, tmp_path):
    settings = {"checkpoint": tmp_path / "run", "training": dataclasses.replace(BRIEF, networks=1)}
    model = fit(run, optimizer=optax.adam(0.01), **settings)
    assert model.training_loss[-1] < 0.9 * model.training_loss[0]
    assert_array_equal(fit(run, optimizer=optax.adam(0.01), **settings).weights[0], model.weights[0])
    for other in (optax.adam(0.02), None):
        with pytest.raises(ValueError, match="other data, settings or key"):
            fit(run, optimizer=other, **settings)


def test_a_run_that_streams_and_is_killed_resumes_to_the_same_result(
    run, model, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(_train, "SECONDS_BETWEEN_CHECKPOINTS", 0.05)
    monkeypatch.setattr(downscaling._archive, "_VALUES_PER_READ", 2000)
    path = tmp_path / "run"
    with pytest.raises(KeyboardInterrupt):
        fit(run, lambda values: Lazy(values, 1200), checkpoint=path)
    with counting_compilations() as compiled:
        resumed = fit(run, lambda values: Lazy(values, 1200), checkpoint=path, progress=True)
    assert compiled == []
    assert "100%" in capsys.readouterr().err
    for first, second in zip(
        (*model.weights, model.training_loss), (*resumed.weights, resumed.training_loss), strict=True
    ):
        assert_array_equal(first, second)
    with pytest.raises(ValueError, match="other data, settings or key"):
        fit(run, checkpoint=path, static=-run.height)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match="damaged"):
        fit(run, checkpoint=path)


@pytest.mark.slow
def test_it_stops_when_validation_worsens_and_keeps_the_best_weights(run):
    misleading = dataclasses.replace(run, obs=np.concatenate([run.obs[:340], run.obs[:339:-1]]))
    model = fit(misleading)
    assert len(model.validation_loss) == model.validation_loss.argmin() + 2 < BRIEF.epochs
    forecast, obs = (
        downscaling.predict(
            dataclasses.replace(model, calibration=np.zeros(4)), run.coarse[340:400], run.time[340:400]
        ),
        misleading.obs[340:400],
    )
    loss = jp.scores.log_score(obs, forecast)
    assert_allclose(loss[:, ~WITHHELD].mean(), model.validation_loss.min(), rtol=1e-4)


def test_calibration_finds_the_distortion_of_a_forecast(rng):
    logit, mean = rng.normal(0, 2, 50_000), rng.uniform(1, 9, 50_000)
    obs = (rng.logistic(size=50_000) < 0.3 + 0.8 * logit) * rng.gamma(1 / 0.75, 0.75 * 1.2 * mean)
    obs[:100] = np.nan
    found = calibration([(Output(logit, mean, 0.5 + 0 * mean, None), obs)], days=5000, cells=10)
    assert_allclose(found, [0.3, -0.2, np.log(1.2), np.log(1.5)], atol=0.03)


def test_nothing_crosses_a_gap_or_a_day_with_a_missing_field(run, model):
    def p_wet(rows, coarse=run.coarse):
        return np.asarray(downscaling.predict(model, coarse[rows], run.time[rows]).p_wet)

    assert_array_equal(
        p_wet(np.r_[0:7, 9:10, 20:31]), np.concatenate([p_wet(np.r_[0:7]), p_wet([9]), p_wet(np.r_[20:31])])
    )
    holed, changed = run.coarse.copy(), run.coarse.copy()
    holed[5, 1, ..., 0] = changed[5, 1, ..., 0] = holed[1, 0, 0, 0, 0] = np.nan
    changed[:5] += 1
    assert_array_equal(np.isnan(p_wet(np.r_[:12], holed)).any((1, 2)), np.arange(12) == 5)
    assert_array_equal(p_wet(np.r_[:12], holed)[6:], p_wet(np.r_[:12], changed)[6:])


def test_the_whole_grid_has_no_seams(run, model):
    """Uniform weather over uniform land must give uniform rain, away from the edges."""
    terrain = np.full((40, 3), 1 / 3), np.full((40, 3), 1 / 3), np.ones((40, 40, 5)), np.ones((40, 40))
    wide = dataclasses.replace(
        model,
        _terrain=terrain,
        weights=tuple(np.zeros((40, 40, 0)) if not w.size else w for w in model.weights),
    )
    p_wet = downscaling.predict(wide, run.coarse[:1], run.time[:1]).p_wet[0]
    assert np.ptp(p_wet[11:-11, 11:-11]) < 1e-6 < np.ptp(p_wet)


def test_a_saved_model_forecasts_the_same(run, model, tmp_path):
    jp.save(model, tmp_path / "model")
    both = (
        downscaling.predict(each, run.coarse[TEST], run.time[TEST])
        for each in (model, jp.load(tmp_path / "model"))
    )
    jax.tree.map(assert_array_equal, *both)


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)], indirect=True)
def test_forecasts_are_differentiable_in_the_coarse_fields(run, model, dtype, rng):
    def rain(coarse):
        return downscaling.predict(model, coarse, run.time[:5]).mean().mean()

    coarse, direction = run.coarse[:5].astype(dtype), rng.normal(size=run.coarse[:5].shape).astype(dtype)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(rain)))(coarse[None])
    assert values.dtype == dtype
    assert_allclose(values, rain(coarse), rtol=1e-5)
    assert_allclose((slopes * direction).sum(), central_difference(rain, coarse, direction, 3e-3), rtol=1e-2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: {"obs": a["obs"].swapaxes(1, 2)}, r"obs must be \(days, rows, columns\)"),
        (lambda a: {"obs": a["obs"] - 1}, r"cannot be negative.*obs\[0, "),
        (lambda a: {"obs": 0 * a["obs"]}, "no rain"),
        (lambda a: {"coarse": a["coarse"][..., :2, :]}, "coarse must be"),
        (lambda a: {"coarse": a["coarse"] * [1, np.nan]}, "variable 1 of coarse"),
        (lambda a: {"time": a["time"][::-1]}, "time must rise"),
        (lambda a: {"time": np.arange(500)}, "datetime64"),
        (lambda a: {"grid": a["grid"]._replace(x=a["grid"].x + 360)}, "lies outside"),
        (lambda a: {"static": np.ones((8, 6))}, "static must be"),
        (lambda a: {name: a[name][:5] for name in ("obs", "coarse", "time")}, "too few days"),
    ],
)
def test_bad_input_is_named(run, change, message):
    arguments = {"obs": run.obs, "coarse": run.coarse, "time": run.time, "grid": run.grid}
    with pytest.raises(ValueError, match=message):
        downscaling.fit(KEY, **arguments | change(arguments))
