"""What the season, the running errors and each predictor add to the first parameter of a regression.

That parameter is a sum of columns times coefficients, so each reason is the sum over its own columns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics.linalg.dense import dot
from jaxpost.additive._layout import TermLayout
from jaxpost.calibration._reasons import ERRORS, SEASON, reason_for
from jaxpost.emos._estimate import Estimate
from jaxpost.families._design import Design


def reason_names(design: Design) -> list[str]:
    """In the order of the last axis of `Reasons.at`. The usual bias is what they leave."""
    return [SEASON, ERRORS, *map(reason_for, design.predictors)]


class Reasons(NamedTuple):
    """For each row. Those of the season and the errors are lines in the mean's regressor."""

    intercepts: Array
    """(n, 2), like the `slopes`."""
    slopes: Array
    predictors: Array | None
    """(n, predictors)"""

    def at(self, regressor: Array) -> Array:
        lines = self.intercepts + self.slopes * regressor[:, None]
        return lines if self.predictors is None else jnp.concatenate([lines, self.predictors], 1)


class Explained(NamedTuple):
    """Estimates, with their reasons if the model asks for them."""

    estimates: Estimate
    reasons: Reasons | None = None


def reasons_of(
    design: Design, layout: TermLayout, coef: Array, lines: Sequence[Array], inputs: Array | None
) -> Reasons:
    """`coef` (p,) are the first parameter's, and `lines` the intercepts and the slopes (p, n) of its columns.

    `inputs` are the standardised columns of a design with predictors. They are 0 where one is missing.
    """
    terms, is_own = layout.span(0).stop, np.zeros((2, len(coef)), bool)
    for block in layout.blocks[0]:
        is_own[0, layout.spans[0, block]] = any(margin.period for margin in block)
    is_own[1, terms + (0 if inputs is None else len(inputs)) :] = True
    intercepts, slopes = (dot(jnp.where(is_own, coef, 0), columns).T for columns in lines)
    if inputs is None:
        return Reasons(intercepts, slopes, None)
    predictors = slice(1 + design.has_spread, len(design.inputs))
    return Reasons(intercepts, slopes, coef[terms:][predictors] * inputs[predictors].T)
