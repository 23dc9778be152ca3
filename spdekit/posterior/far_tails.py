"""The one rule for when a far tail drives a mean, as it does for the exponential of a very uncertain η."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from spdekit.common.arrays import Bools, Floats, Numbers
from spdekit.common.notices import warn
from spdekit.posterior.marginals.components import probabilities

FAR_TAIL = "far_tail"  # the kind of the notice
USUAL = probabilities(0.95)  # the rule goes by this interval, whatever level the user asks for


def in_far_tail(mean: Numbers, sd: Numbers, length: Numbers) -> Bools:
    """Whether the sd is over ten times the `length` of the 95% interval, which only a far tail can cause.

    An sd below 1% of the mean does not count: the tail cannot move that mean, and the interval may have rounded to
    nothing. Moments that have overflowed do count.
    """
    overflowed = np.isinf(sd) | np.isposinf(mean) | np.isnan(mean)
    return overflowed | (sd > np.maximum(10 * length, 0.01 * np.abs(mean)))


def judged(summarise: Callable[[Floats], Floats], probs: Floats) -> tuple[Floats, Bools]:
    """``summarise(probs)``, whose rows have a mean, an sd and those quantiles; and which rows a far tail drives."""
    summary = summarise(probs if np.array_equal(probs, USUAL) else np.append(probs, USUAL))
    with np.errstate(over="ignore", invalid="ignore"):
        return summary[:, : 2 + len(probs)], in_far_tail(summary[:, 0], summary[:, 1], summary[:, -1] - summary[:, -3])


def far_tail_message(where: str, alternative: str = "") -> str:
    """`where` starts the sentence, as "In 3 rows" would. `alternative` is a second remedy."""
    return (
        f"{where} the mean and sd come from a far tail, where they may not even be finite, as the data say so little "
        f"there. Use the median and the interval{alternative and ', or '}{alternative}."
    )


def warn_of_far_tail(where: str, alternative: str = "") -> None:
    warn(FAR_TAIL, far_tail_message(where, alternative))
