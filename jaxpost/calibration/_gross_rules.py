"""When a value is gross, given what is usual in its series. All values are in the user's units.

A `Usual` broadcasts against the values. NaN is never gross, and nothing is gross against too few values.
"""

from typing import Any, NamedTuple

import numpy as np

FEWEST = 3
_YEAR = 365
_ROUNDING = 0.01  # so far below 0 is still a dry day
_DRIZZLE = 0.1
_WET_DAY = 25.0  # in millimetres; the range of an amount counts as at least this wide
_ERROR_LIMIT = 11.0  # standard deviations
_RECORD_LIMIT = 1.25  # times the largest error that has passed
_MEMBER_LIMIT = 14.0
_RANGE_LIMIT = 1.5  # widths of the range
_MOST_WIDTHS = 200
_CODES = np.array(
    [
        *(10.0**digits - last for digits in range(2, 10) for last in (1, 0.1, 0.01)),
        *(digit * (10.0**digits - last) / 9 for digit in (7, 8) for digits in (3, 4, 5) for last in (1, 0.1)),
        *(2.0**bits - last for bits in (15, 16, 31, 32) for last in (0, 1)),
        *(327.67, 327.68, 3276.7, 3276.8, 6999, 9990, 9998),
    ],
    np.float32,
)
_CODES.sort()


class Usual(NamedTuple):
    """A summary of the values that have passed the check."""

    size: np.ndarray
    days: np.ndarray
    """How many days they cover, which tells whether all seasons are among them."""
    mean: np.ndarray
    sd: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, days: Any) -> "Usual":
        """Of each column of `values`."""
        low, high, absent = np.fmin.reduce(values), np.fmax.reduce(values), np.isnan(values)
        size, above = len(values) - absent.sum(0), values - low
        above[absent] = 0
        mean, square = (
            each / np.maximum(size, 1) for each in (above.sum(0), np.einsum("ij,ij->j", above, above))
        )
        sd = np.sqrt(np.maximum(square - mean**2, 0))
        return cls(size, np.minimum(size, days), low + mean, sd, low, high)

    def joined(self, later: "Usual", days: np.ndarray) -> "Usual":
        size = np.nan_to_num(self.size) + later.size
        share = later.size / np.maximum(size, 1)
        before = np.where(share < 1, self.mean, later.mean)
        step = np.where(share > 0, later.mean - before, 0)
        variance = (1 - share) * (np.nan_to_num(self.sd) ** 2 + share * step**2) + share * later.sd**2
        ends = np.fmin(self.low, later.low), np.fmax(self.high, later.high)
        return Usual(size, np.minimum(size, days), before + share * step, np.sqrt(variance), *ends)

    def at(self, index: Any) -> "Usual":
        return Usual(*(each[index] for each in self))

    @property
    def caution(self) -> np.ndarray:
        """A factor on the limits, as the standard deviation of a few values may be far too small."""
        return np.where(self.size >= FEWEST, 1 + (8 / np.maximum(self.size, 1)) ** 1.5, np.nan)

    def is_amount(self, dry: Any = 0.0) -> np.ndarray:
        """Whether the values are as rain is: never negative, and mostly small beside the largest."""
        least_variation = np.where(self.low <= dry, 0.7, 1.0)
        return (self.low >= -_ROUNDING) & (self.sd >= least_variation * (self.mean - dry))

    def is_lopsided(self, dry: Any = 0.0) -> np.ndarray:
        """Whether they are amounts, or pile up at one end as visibility does. Their errors vary in size."""
        return self.is_amount(dry) | (
            np.minimum(self.mean - self.low, self.high - self.mean) <= 0.6 * self.sd
        )


def is_like_a_code(values: np.ndarray) -> np.ndarray:
    """Whether a value is one of those that archives use for a missing one, such as 999.9, −99 or 32767."""
    sizes = np.minimum(np.abs(values), 1e30).astype(np.float32)
    return (_CODES.take(np.searchsorted(_CODES, sizes), mode="clip") == sizes) | (sizes > 1e19)


def is_plain_code(values: np.ndarray, beside: np.ndarray, spread: Any) -> np.ndarray:
    """With no history to judge by: whether values are like a code, and nothing like what is beside them."""
    limit = np.fmax(5 * np.abs(beside), 0 if spread is None else 30 * spread)
    distance = np.where((values < 0) | (values > 100), np.abs(values - beside), 0)
    return _is_past(distance, np.inf, limit, values)


def is_negative_code(obs: np.ndarray, mean: np.ndarray, lowest: np.ndarray) -> np.ndarray:
    """Whether an obs is such as −99, where neither its forecast nor the `lowest` other obs is below 0."""
    gross = (obs < -1) & (mean >= 0) & (lowest >= 0)
    gross[gross] = is_like_a_code(obs[gross])
    return gross


def _is_past(distance: np.ndarray, limit: Any, code_limit: Any, values: np.ndarray) -> np.ndarray:
    """Whether the distance is past its limit, which is the lower `code_limit` if a value is like a code."""
    gross = distance > np.fmin(limit, code_limit)
    if gross.any():
        gross[gross] = is_like_a_code(values[gross]) | (distance > limit)[gross]
    return gross


def _range_limit(usual: Usual, width: np.ndarray, lopsided: np.ndarray) -> np.ndarray:
    """How far beyond the range a value may lie. A short history has not seen all seasons."""
    years = np.maximum(usual.days, 1) / _YEAR
    # The range of a normal sample is about 6 standard deviations. A wider one shows heavy tails.
    tails = np.maximum((usual.high - usual.low) / np.where(usual.sd > 0, 6 * usual.sd, np.inf), 1)
    of_bell = _RANGE_LIMIT * np.minimum(years, 1) ** -0.75 * tails**2 * width
    # For rain, this is about the number of wet days. With few of them, the range says little.
    excess = (usual.mean - usual.low) ** 2
    telling = usual.days * excess / np.maximum(excess + usual.sd**2, 1e-300)
    widths = np.minimum((4 + 4 / years) * np.maximum(30 / np.maximum(telling, 1e-3), 1) ** 2, _MOST_WIDTHS)
    # A model's drizzle in a dry season can look like any other small quantity.
    from_zero = (usual.low >= -_ROUNDING) & (usual.low <= np.maximum(2 * (usual.high - usual.low), _DRIZZLE))
    of_lopsided = widths * np.where(from_zero, np.maximum(width, _WET_DAY), width)
    return np.where(width > 0, np.where(lopsided | from_zero & (years < 1), of_lopsided, of_bell), np.inf)


def is_out_of_range(
    values: np.ndarray,
    usual: Usual,
    slack: float = 1.0,
    dry: Any = 0.0,
    beside: Any = None,
    is_amount: Any = False,
) -> np.ndarray:
    """Whether values lie far beyond all that were seen, and far from what is `beside` them in their row.

    `slack` widens the limit of the values that are not like a code.
    """
    low, high, width = usual.low, usual.high, usual.high - usual.low
    lowest = np.maximum(low - width / 2, np.where(low >= -_ROUNDING, -1, -np.inf))
    if not (gross := ((values > high + width / 2) | (values < lowest)) & (usual.size >= FEWEST)).any():
        return gross

    def of_suspects(each: Any) -> np.ndarray:
        return np.broadcast_to(each, gross.shape)[gross]

    usual, values, dry = Usual(*map(of_suspects, usual)), of_suspects(values), of_suspects(dry)
    amount = usual.is_amount(dry) | of_suspects(is_amount)
    lopsided, beside = amount | usual.is_lopsided(dry), of_suspects(np.nan if beside is None else beside)
    low, high = np.fmin(usual.low, beside), np.fmax(usual.high, beside)
    distance, width = np.maximum(values - high, low - values), high - low
    code_limit = (
        0.5 * np.where(amount, np.maximum(width, _WET_DAY), width) * np.maximum(_YEAR / usual.days, 1) ** 0.5
    )
    # 99 may be real rain or a percentage, and 9999 the cap on visibility. No amount is −99.
    code_limit[lopsided & (values == 99) | (values > 9000) & (values < 10 * high) & (2 * low < high)] = np.inf
    code_limit[amount & (values < 0)] = 0
    gross[gross] = _is_past(distance, slack * _range_limit(usual, width, lopsided), code_limit, values)
    return gross


def has_no_usual_error(usual: Usual, errors: Usual, dry: Any) -> np.ndarray:
    """Whether the errors' standard deviation is no measure, as the obs are lopsided or no error differs."""
    return usual.is_lopsided(dry) | (errors.sd <= 1e-6 * usual.sd)


def is_far_from_forecast(
    obs: np.ndarray, mean: np.ndarray, spread: Any, usual: Usual, errors: Usual, dry: Any
) -> np.ndarray:
    """Whether an obs and its forecast cannot both be right. `usual` is of the obs."""
    lopsided = has_no_usual_error(usual, errors, dry)
    scale = np.where(lopsided, np.nan, errors.sd if spread is None else np.fmax(errors.sd, spread))
    largest = np.maximum(errors.high - errors.mean, errors.mean - errors.low)
    limit = np.maximum(_ERROR_LIMIT * errors.caution * scale, _RECORD_LIMIT * largest)
    distance = np.abs(obs - mean - errors.mean)
    gross = distance > limit / 2
    if gross.any():
        # Where the forecast too is beyond all earlier obs, as in a flood, a larger error is to be expected.
        both_beyond = np.maximum(np.minimum(obs, mean) - usual.high, usual.low - np.maximum(obs, mean))
        allowed = np.maximum(both_beyond, 0)
        limit = limit * np.where(usual.low > 0, 1 + allowed / np.where(usual.low > 0, usual.high, 1), 1)
        is_new = np.maximum(obs - usual.high, usual.low - obs) > usual.high - usual.low
        gross = _is_past(distance - allowed, limit, np.where(is_new, limit / 2, np.inf), obs)
    if lopsided.any():
        reach = mean if spread is None else mean + np.sign(obs - mean) * 2 * np.nan_to_num(spread)
        is_out = is_out_of_range(obs, usual, dry=dry, beside=np.clip(reach, np.fmin(usual.low, mean), None))
        is_out |= is_out_of_range(mean, usual, dry=dry, beside=obs) & (np.abs(errors.mean) < np.abs(mean) / 4)
        gross |= lopsided & is_out & ~np.isnan(distance)
    gross |= is_negative_code(obs, mean, usual.low)
    if (is_new_series := np.isnan(errors.caution)).any():
        gross |= is_new_series & is_plain_code(obs, mean, spread)
    return gross


def is_a_bias(
    obs: np.ndarray, error: np.ndarray, gross: np.ndarray, errors: Usual, days: np.ndarray
) -> np.ndarray:
    """Those of the `gross` errors (rows, series) that are moderate, of one sign, and come day after day.

    They are the bias of one station among many that are pooled, or of a station that has moved.
    """
    deviation, often = error - errors.mean, np.maximum(days / 10, 4)
    moderate = gross & (np.abs(deviation) < 2 * _ERROR_LIMIT * errors.sd) & ~is_like_a_code(obs)
    above, below = moderate & (deviation > 0), moderate & (deviation < 0)
    return above & (above.sum(0) >= often) | below & (below.sum(0) >= often)


def follows_forecast(usual: Usual, differences: Usual) -> np.ndarray:
    """Whether a predictor is so like the forecast, as another model's is, that it is judged as obs are."""
    return (differences.sd < 0.6 * usual.sd) & (differences.size >= FEWEST) & ~usual.is_lopsided()


def median(values: np.ndarray) -> np.ndarray:
    """Of each column, without its NaN. It is several times faster than `np.nanmedian`."""
    ordered, size = np.sort(values.T), len(values) - np.isnan(values).sum(0)
    columns = np.arange(len(ordered))
    return (ordered[columns, (size - 1) // 2] + ordered[columns, size // 2]) / 2


def may_hide_a_member(
    mean: np.ndarray, spread: np.ndarray, members: int, means: Usual, spreads: Usual
) -> np.ndarray:
    """A gross member widens the spread, so only the rows that are flagged here need a look at each member."""
    reach = spread * members**0.5  # no member is further from the mean
    is_wide = reach > _MEMBER_LIMIT / 2 * spreads.mean
    return is_wide | (mean > means.high) | (mean < means.low) | ~(means.size >= FEWEST) & ~np.isnan(mean)


def stands_out(members: np.ndarray, least_scale: Any) -> np.ndarray:
    """Whether members (members, rows) are far from the others of their row."""
    distance = np.abs(members - median(members))
    limit = _MEMBER_LIMIT * np.maximum(1.5 * median(distance), least_scale)
    return _is_past(distance, limit, limit / 2, members)


def is_gross_member(members: np.ndarray, means: Usual, spreads: Usual, dry: Any) -> np.ndarray:
    """For members (members, rows), with what is usual for the ensemble's mean and its spread."""
    # The mean of many members is seldom dry, but for amounts their spread is about as large as their mean.
    least_spread = np.where(means.low - dry <= 0.1 * means.high, 0.25, 0.4) * (means.mean - dry)
    amount = means.is_amount(dry) | (means.low >= -_ROUNDING) & (spreads.mean >= least_spread)
    lopsided, reach = amount | means.is_lopsided(dry), 2 * spreads.high
    low = np.where(amount, means.low, means.low - reach)
    wider = means._replace(low=low, high=means.high + reach)
    # The middle member vouches for a real extreme, unless most members hold a code.
    beside = median(np.where(is_like_a_code(members), np.nan, members))
    gross = is_out_of_range(members, wider, dry=dry, beside=beside, is_amount=amount)
    gross |= np.isnan(means.caution) & is_plain_code(members, beside, None)
    usual_spread = np.where(lopsided | (spreads.high == 0), np.nan, np.hypot(spreads.mean, spreads.sd))
    return gross | stands_out(np.where(gross, np.nan, members), spreads.caution * usual_spread)
