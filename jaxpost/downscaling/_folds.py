"""Which days each network leaves out, so that every day has a forecast that was made out of sample."""

import numpy as np

from jaxpost.downscaling._archive import GAP

_DAYS_IN_A_BLOCK = 16  # longer than a spell of weather


def fold_of(dates: np.ndarray, networks: int) -> np.ndarray:
    """The network that leaves each date out. The calendar decides, so this holds when training goes on."""
    return dates.astype("datetime64[D]").astype(np.int64) // _DAYS_IN_A_BLOCK % networks


def only(line: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The timeline of the rows that are `kept`, with one `GAP` for each stretch of others."""
    line = np.where(kept[line] & (line != GAP), line, GAP)
    return line[(line != GAP) | (np.append(GAP, line[:-1]) != GAP)]


def timelines(line: np.ndarray, dates: np.ndarray, networks: int) -> list[np.ndarray]:
    """What each network trains on."""
    if len(np.unique(folds := fold_of(dates, networks))) < 2:
        raise ValueError(f"too few days: all {len(dates)} are in one fold, which leaves its network none")
    return [only(line, folds != fold) for fold in range(networks)]
