"""A scorecard in words, and as text for the console."""

import numpy as np
import pandas as pd

from jaxpost.cli._text import aligned, number
from jaxpost.labelled._judging.forecasts import CRPS
from jaxpost.labelled._judging.scorecard import Scorecard

_MOST_ROWS_SHOWN = 100


def score_title(name: str) -> str:
    kind, _, threshold = name.partition("_")
    titles = {"brier": f"Brier score above {threshold}", "twcrps": f"CRPS above {threshold}", CRPS: "CRPS"}
    return titles.get(kind, "quantile score")


def interval(lower: float, upper: float) -> str:
    return "-" if np.isnan(lower) else f"{number(lower, '.1%')} to {number(upper, '.1%')}"


def card_rows(card: Scorecard, table: pd.DataFrame) -> list[list[str]]:
    """The header, and then the cells of each row, with the systems of a score and group side by side."""
    split = list(table.columns[2:-6])
    order = np.lexsort(
        [table.groupby(each, sort=False, observed=True).ngroup() for each in (split or "score", "score")]
    )
    rows = [["score", *map(str, split), "system", "cases", "value", "skill", "95% interval"]]
    for system, score, *group, cases, value, skill, lower, upper, marked in table.iloc[order].to_numpy():
        gain = [number(skill, ".1%") + ("*" if marked else " "), interval(lower, upper)]
        shown = ["", ""] if system == card.systems[0] else gain
        rows.append([score, *map(str, group), system, str(cases), number(value, "#.4g"), *shown])
    return rows if len(card.systems) > 1 else [row[:-2] for row in rows]


def as_text(card: Scorecard) -> list[str]:
    tables = [aligned(card_rows(card, card.overall), 2)]
    if card.split and len(card.by_group) > _MOST_ROWS_SHOWN:
        tables.append(
            f"The split has {len(card.by_group):,} rows. --json gives them all, and --report draws them."
        )
    elif card.split:
        tables.append(aligned(card_rows(card, card.by_group), 2 + len(card.split)))
    if card.overall["marked"].any() or card.by_group["marked"].any():
        tables[-1] += "\n* passes a false discovery rate of 5%."
    return tables


def deciding_score(card: Scorecard) -> str | None:
    """The first that all systems have, and that is fair to all."""
    counts = card.overall["score"].value_counts()
    return next((name for name in card.asked.fair_names if counts.get(name) == len(card.systems)), None)


def challengers(card: Scorecard, score: str) -> pd.DataFrame:
    """The systems after the reference, with the best first."""
    rows = card.overall[card.overall["score"] == score]
    return rows[rows["system"] != card.systems[0]].sort_values("value", kind="stable")


def _against(reference: str, row: pd.Series) -> str:
    system, skill, title = row["system"], row["skill"], score_title(row["score"])
    if np.isnan(skill):
        return f"{system} cannot be set against {reference}, whose {title} is 0 or infinite."
    change = f"its {title} is {abs(skill):.1%} {'lower' if skill >= 0 else 'higher'}"
    if abs(skill) < 1e-9:
        return f"{system} and {reference} have the same {title}."
    if np.isnan(row["lower"]):
        return f"Whether {system} is better than {reference} cannot be told from these runs, though {change}."
    if row["lower"] <= 0 <= row["upper"]:
        return (
            f"{system} is not clearly {'better' if skill > 0 else 'worse'} than {reference}: {change}, "
            "which could be chance."
        )
    return f"{system} is {'better' if skill > 0 else 'worse'} than {reference}: {change}."


def verdict(card: Scorecard) -> tuple[str, list[str]]:
    """A headline, and the sentences that support it."""
    score, reference = deciding_score(card), card.systems[0]
    if score is None:
        return "The systems have no fair score in common.", [
            "Give each the same quantiles, or a --threshold that each can forecast."
        ]
    if len(card.systems) == 1:
        value = card.overall.set_index("score")["value"][score]
        return f"The forecast has a {score_title(score)} of {value:.4g}.", []
    (_, best), *others = challengers(card, score).iterrows()
    sentences = (
        []
        if np.isnan(best["lower"])
        else [f"The 95% interval of its skill is {interval(best['lower'], best['upper'])}."]
    )
    cells = card.by_group[(card.by_group["system"] == best["system"]) & card.by_group["lower"].notna()]
    cells = cells[cells["score"].isin(card.asked.fair_names)]
    if len(cells) > 1:
        better, worse = ((cells["marked"] & (sign * cells["skill"] > 0)).sum() for sign in (1, -1))
        sentences.append(
            f"Of its {len(cells):,} cells in the scorecard, it is clearly better in {better:,}, and clearly "
            f"worse in {worse:,}."
        )
    return _against(reference, best), [*sentences, *(_against(reference, row) for _, row in others)]
