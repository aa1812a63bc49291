"""Notice weights whose total is no sample size, and warn wherever it is used as one.

Estimates do not depend on the scale of the weights, but criteria, tests and standard errors do. So
a fit only keeps the caveat among its notes, which are saved with it, and those uses raise it.
"""

from collections.abc import Iterable

import numpy as np

from torch_plr._stats.warning import warn

# Saved fits hold their notes as text, and the caveat is known by these words: keep them.
_OPENING = "The weights cannot be counts"
# How many times more or less than the number of rows fractional weights may add up to.
_MOST_SCALE = 1.5
# Counts that were computed, as shares times a total, are whole only up to rounding.
_ROUNDING = 1e-3


def are_whole(weights: np.ndarray) -> bool:
    """Whether every weight is 0, or is 1, 2, 3, ... up to rounding."""
    positive = weights[weights > 0]
    return bool((abs(positive - positive.round().clip(min=1)) < _ROUNDING).all())


def scale_notes(total: float, n_counted: int, n_given: int) -> tuple[str, ...]:
    """Return the caveat on fractional weights that add up to `total`, or nothing if they need none.

    Of the `n_given` rows, `n_counted` have weight and values. A mean weight of about one over
    either is accepted, so that ``w / w.mean()`` is a cure however many weights are zero.
    """
    if n_counted / _MOST_SCALE <= total <= n_given * _MOST_SCALE:
        return ()
    return (
        f"{_OPENING}: they are not whole numbers, and add up to {total:.6g} over {n_counted} rows. "
        "That total is taken as the sample size, so AIC, BIC, tests, standard errors and a "
        "mixture's smallest group are wrong. If the weights w are shares, pass the counts "
        "themselves. Otherwise pass w / w.mean(), which makes those figures roughly right.",
    )


def warn_if_not_counts(notes: Iterable[str]) -> list[str]:
    """Raise the caveat of `scale_notes` if it is among the `notes`, and return what was raised."""
    caveats = [note for note in notes if note.startswith(_OPENING)]
    for caveat in caveats:
        warn(caveat)
    return caveats
