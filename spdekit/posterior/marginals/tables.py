"""The table in which every posterior is summarised."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from spdekit.posterior.marginal import Marginal
from spdekit.posterior.marginals.components import COLUMNS, Components, probabilities


def summary_table(rows: Any, index: Any = None) -> pd.DataFrame:
    """`rows` has a value for each of `COLUMNS`."""
    return pd.DataFrame(rows, index=index, columns=list(COLUMNS), dtype=float)


def components_table(components: Components, index: Any, level: float = 0.95) -> pd.DataFrame:
    return summary_table(components.summary(probabilities(level)), index)


def marginals_table(marginals: Mapping[str, Marginal], level: float) -> pd.DataFrame:
    rows = [[one.mean(), one.std(), *one.ppf(probabilities(level))] for one in marginals.values()]
    return summary_table(rows, pd.Index(list(marginals), dtype=str))
