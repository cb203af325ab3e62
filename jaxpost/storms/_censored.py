"""Fit the censored model, in which the ground may stay dry."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics.arrays import check_amounts, float_dtype
from jaxpost._numerics.mcmc import Lengths
from jaxpost._runtime.chunks import round_up
from jaxpost._runtime.progress import Progress, reporting
from jaxpost._runtime.tracing import host_or_traced
from jaxpost._runtime.waiting import awaited
from jaxpost._status import Status, has_result, is_converged
from jaxpost.spatial import Matern
from jaxpost.spatial._fit import checked_fields
from jaxpost.storms._evidence import gather
from jaxpost.storms._fit import sample_hierarchy
from jaxpost.storms._pixels import brief_mixtures, no_shifts
from jaxpost.storms._posterior import Posterior
from jaxpost.storms._regression import SCALES, Mixture, Regression, fit_regression, predictors, root
from jaxpost.storms._shifts import MOST_PIXELS, estimate_storms, sample_of
from jaxpost.storms._smoothing import on_a_map, pixel_spacing


class _Estimates(NamedTuple):
    theta: Array
    information: Array
    status: Array

    @property
    def converged(self) -> Array:
        return is_converged(self.status)


def _checked_scales(scales: Sequence[float]) -> tuple[float, ...]:
    found = tuple(sorted(map(float, np.ravel(scales))))
    if not found or not all(0 < scale < math.inf for scale in found):
        raise ValueError(f"scales must be one or more positive distances in km; got {scales!r}")
    return found


def _checked_rain(fields: Any, coords: Any, distance: str, name: str) -> tuple[Any, Any]:
    pairs = checked_fields(fields, coords, distance, name)
    for row, (values, _) in enumerate(pairs):
        check_amounts(f"{name}[{row}]", values)
    return [values for values, _ in pairs], [points for _, points in pairs]


@awaited
def fit_censored(
    key: Array,
    obs: Sequence[Any],
    forecast: Sequence[Any],
    coords: Sequence[Any],
    covariates: Any = None,
    *,
    distance: str = "plane",
    scales: Sequence[float] = SCALES,
    chains: int = 4,
    warmup: int = 500,
    draws: int = 2500,
    progress: Progress = False,
) -> Posterior:
    """The posterior of a model of storms' rain in which the ground may stay dry.

    In storm i, `√obs = max(0, μ + σ exp(bᵢ) (aᵢ + Z))`. The location μ is linear in `√forecast` and in the
    roots of its Gaussian smooths, and log σ is linear in the middle one. Z is a Gaussian field of variance
    1 and correlation `exp(−d / φᵢ)`. Each storm's `θ = (a, b, log φ)` follows the hierarchy of `fit`
    (Walsh et al. 2023, doi:10.1214/22-aoas1703). The result is differentiable in the obs and the forecasts.

    Args:
        key: For the sampler, and for the simulations that say how precise each storm's θ̂ is.
        obs: An array (n,) of rain for each storm, in any one unit. NaN means missing.
        forecast: The same for the forecasts.
        coords: An array (n, 2) for each storm, or one that all share: x and y in km, or else longitude and
            latitude. They cannot be traced.
        covariates: A label for each storm, or numbers (s, p). By default all storms have one mean θ.
        distance: `"plane"` for km. `"lonlat"` or `"chordal"` for degrees.
        scales: The standard deviation of each smooth, in km. The range is judged at these distances too.
        chains: How many chains the Gibbs sampler runs.
        warmup: The sweeps that each discards.
        draws: The sweeps that each keeps.
        progress: True draws a bar. A function hears each task's name and the share that is done.

    Returns:
        A posterior for `predict` and `maps`, with μ and σ as its `regression`. A storm with hardly any
        rain counts in the regression alone, and the status is then `STORMS_LEFT_OUT`.

    Raises:
        ValueError: If rain is negative, or fewer than four storms have rain. Under a trace, too few storms
            give the status `TOO_FEW_ROWS`.
    """
    scales, lengths = _checked_scales(scales), Lengths(chains, warmup, draws).checked()
    obs, points = _checked_rain(obs, coords, distance, "obs")
    forecast, _ = _checked_rain(forecast, coords, distance, "forecast")
    if len(obs) != len(forecast):
        raise ValueError(f"obs and forecast must be equally long; got {len(obs)} and {len(forecast)}")
    dtype, xp = float_dtype(*obs, *forecast), host_or_traced(obs, forecast)
    places = [on_a_map(each, distance) for each in points]
    roots = [root(each.astype(dtype)) for each in obs]
    columns = [predictors(each.astype(dtype), at, scales) for each, at in zip(forecast, places, strict=True)]
    size = min(round_up(max(*map(len, places), 2)), MOST_PIXELS)
    samples = [sample_of(*storm, scales, size) for storm in zip(roots, columns, places, strict=True)]
    samples = jax.tree.map(lambda *leaves: xp.stack(leaves), *samples)
    storm_key, chain_key = jax.random.split(key)

    spacing = float(np.median(list(map(pixel_spacing, places))))

    def regress(errors: Mixture) -> tuple[Regression, Array]:
        arrays, converged = fit_regression(samples.roots, samples.columns, errors)
        return Regression(**arrays, scales=scales, spacing=spacing), converged

    with reporting(progress) as report:
        report("Fitting the regression", 0)
        regression, _ = regress(no_shifts(len(obs), dtype))
        report("Fitting each storm", 0.15)
        estimates = estimate_storms(
            storm_key, samples, regression, lambda done: report("Fitting each storm", 0.15 + 0.55 * done)
        )
        evidence, levels = gather(_Estimates(*estimates), covariates, size=3)
        report("Sampling the hierarchy", 0.7)
        sites = sample_hierarchy("hierarchical", "gibbs", lengths, chain_key, evidence, 0.0)
        posterior = Posterior(
            **sites,
            _evidence=evidence,
            model="censored",
            levels=levels,
            kernel=Matern(),
            distance=distance,
            regression=regression,
        )
        # The first regression took its errors as normal. With shifts on top, it gives too much rain.
        regression, converged = regress(brief_mixtures(posterior))
        report("Sampling the hierarchy", 1)
    is_unchanged = converged | ~has_result(posterior.status)
    status = jnp.where(is_unchanged, posterior.status, jnp.int32(Status.NOT_CONVERGED))
    return dataclasses.replace(posterior, regression=regression, status=status)
