"""The table in which every posterior is summarised."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from spdekit.posterior.marginal import Marginal
from spdekit.posterior.marginals.components import COLUMNS, Components, probabilities

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


def summary_table(rows: ArrayLike, index: pd.Index | None = None) -> pd.DataFrame:
    """`rows` has a value for each of `COLUMNS`."""
    return pd.DataFrame(rows, index=index, columns=list(COLUMNS), dtype=float)


def components_table(components: Components, index: pd.Index | None, level: float = 0.95) -> pd.DataFrame:
    return summary_table(components.summary(probabilities(level)), index)


def marginals_table(marginals: Mapping[str, Marginal], level: float) -> pd.DataFrame:
    rows = [[one.mean(), one.std(), *one.ppf(probabilities(level))] for one in marginals.values()]
    return summary_table(rows, pd.Index(list(marginals), dtype=str))
