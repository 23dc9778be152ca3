"""`Result`: the tables, the summary and the display that every fitted model has."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from spdekit.common.display import page
from spdekit.common.notices import held_back
from spdekit.errors import InputError, listing
from spdekit.posterior.far_tails import FAR_TAIL, far_tail_message
from spdekit.posterior.marginal import Marginal, has_far_tail
from spdekit.posterior.marginals.tables import marginals_table
from spdekit.results.report import Report, as_text

if TYPE_CHECKING:
    from spdekit.typing import FilePath


class Estimates(ABC):
    """What a kind of result has estimated. `Result` presents it, and users never see this object."""

    noun = "This result"  # as a sentence would start

    @property
    @abstractmethod
    def log_marginal_likelihood(self) -> float: ...

    @property
    @abstractmethod
    def hyper(self) -> Mapping[str, Marginal]:
        """The marginal of each estimated hyperparameter."""

    @abstractmethod
    def fixed_table(self, level: float) -> pd.DataFrame: ...

    @abstractmethod
    def report(self, level: float) -> Report:
        """The lines and tables of the summary."""

    def hyper_table(self, level: float) -> pd.DataFrame:
        with held_back(FAR_TAIL):  # the table is read for its quantiles too, and `full_report` names such rows
            return marginals_table(self.hyper, level)

    def full_report(self, level: float) -> Report:
        """`report`, with a note on hyperparameters whose mean says little."""
        far = [name for name, marginal in self.hyper.items() if has_far_tail(marginal)]
        return [*self.report(level), *([far_tail_message(f"For {listing(far)}")] if far else [])]


class Result:
    """The base of `Fit` and of what the workflows return."""

    _estimates: Estimates

    def __init__(self, estimates: Estimates) -> None:
        vars(self)["_estimates"] = estimates  # a subclass may forbid setting attributes

    @property
    def fixed(self) -> pd.DataFrame:
        """A row for each fixed effect."""
        return self._estimates.fixed_table(0.95)

    @property
    def hyper(self) -> pd.DataFrame:
        """A row for each estimated hyperparameter, such as a range or a standard deviation, on its natural scale."""
        return self._estimates.hyper_table(0.95)

    @property
    def log_marginal_likelihood(self) -> float:
        """log p(y), with all constants, integrated over everything that was estimated."""
        return self._estimates.log_marginal_likelihood

    def summary(self, *, level: float = 0.95) -> str:
        """The model, its fixed effects and its hyperparameters, as text."""
        return as_text(self._estimates.full_report(level))

    def save(self, path: FilePath) -> None:
        """Not available: the file format holds a single `Fit`."""
        raise InputError(
            f"{self._estimates.noun} cannot be saved. Write out its tables, or pickle it for this version of spdekit."
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return page(self._estimates.full_report(0.95))


class Effects(Mapping[str, pd.DataFrame]):
    """The summaries of each effect's latent values, each computed when it is first looked up.

    `complaint` is the message for any other name, with a place for that name and one for the known ones.
    """

    def __init__(self, names: Sequence[str], table: Callable[[str], pd.DataFrame], complaint: str) -> None:
        self._names, self._table, self._complaint = names, table, complaint
        self._tables: dict[str, pd.DataFrame] = {}

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._tables:
            if name not in self:
                raise KeyError(self._complaint.format(repr(name), listing(self) or "none"))
            self._tables[name] = self._table(name)
        return self._tables[name].copy()

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return f"Effects({listing(self, 20)})"
