"""The default fit of a model against its reference."""

import time
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spdekit.results.fit import posterior_of

from .quantities import judged, row_names

MOST_SHIFT, MOST_STRETCH = 0.3, 0.25  # of the median in sds, and of the 95% interval's width


@dataclass(frozen=True)
class Verdict:
    """`table` has a row for each quantity, and `findings` a pair (kind, serious) for each doubt of `Fit.check`.

    If the fit raised an error, `failure` has its message, and there is no table.
    """

    seed: int
    description: str
    reference: dict
    seconds: float
    findings: list[tuple[str, bool]]
    table: pd.DataFrame | None = None
    method: str = ""
    evidence_error: float = np.nan
    failure: str | None = None

    @property
    def wrong(self):
        return self.failure is not None or bool(self.table.badness.max() > 1)

    @property
    def borderline(self):
        """Whether two standard errors of the reference could change the verdict."""
        if self.failure is not None:
            return False
        errors = self.table[["shift", "stretch"]].abs().to_numpy() - [MOST_SHIFT, MOST_STRETCH]
        margins = 2 * self.table[["shift_se", "stretch_se"]].to_numpy()
        return bool((errors + margins > 0).any() and not (errors - margins > 0).any())

    @property
    def serious(self):
        return sorted({kind for kind, serious in self.findings if serious})

    def __str__(self):
        start = (
            f"{self.seed:4} {'WRONG' if self.wrong else 'right'}{'?' if self.borderline else ' '} {self.description:78}"
        )
        if self.failure is not None:
            return f"{start} raised {self.failure}"
        worst = self.table.loc[self.table.badness.idxmax()]
        notes = [kind + "!" * serious for kind, serious in self.findings]
        if not self.reference["reached"]:
            notes.append(f"[reference of size {self.reference['effective_size']:.0f}]")
        return (
            f"{start} {self.method:13} {self.seconds:5.2f}s  {worst.name:15} {worst['shift']:+6.2f} sd "
            f"{worst.stretch:+5.0%}  evidence {self.evidence_error:+6.2f}  {' '.join(notes)}"
        )


def compare(fit, new, reference):
    """For each quantity: both answers, the shift of the median in sds, and the relative stretch of the interval."""
    columns = ["lower", "median", "upper"]
    predicted = pd.concat([fit.predict(table, scale="link", part=key) for key, table in new.items()])
    found = pd.concat([table[columns] for table in (fit.fixed, fit.hyper, predicted.set_axis(row_names(new)))])
    rows = {}
    for name, exact in reference["quantities"].items():
        own, (lower, median, upper) = found.loc[name].to_numpy(float), exact["quantiles"]
        own = judged(own, *exact["bounds"]) if "bounds" in exact else own
        shift, stretch = (own[1] - median) / exact["sd"], (own[2] - own[0]) / (upper - lower) - 1
        rows[name] = [*own, lower, median, upper, shift, stretch, *exact["error"]]
    names = [*columns, *(f"exact_{name}" for name in columns), "shift", "stretch", "shift_se", "stretch_se"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=names)
    badness = np.maximum(table["shift"].abs() / MOST_SHIFT, table.stretch.abs() / MOST_STRETCH)
    return table.assign(badness=badness.fillna(np.inf))


def judge(case, reference):
    """Fit the model as a user would, and compare."""
    start = time.process_time()
    with warnings.catch_warnings(record=True):  # `check` repeats them
        try:
            fit = case.model.fit(case.data)
            seconds = time.process_time() - start
            findings = list(dict.fromkeys((finding.kind, finding.serious) for finding in fit.check()))
            table = compare(fit, case.new, reference)
        except Exception as error:
            seconds, failure = time.process_time() - start, f"{type(error).__name__}: {error}"
            return Verdict(case.seed, case.description, reference, seconds, [("error", True)], failure=failure)
    method = f"d={len(fit.hyper)} {posterior_of(fit).integral.method}"
    evidence_error = fit.log_marginal_likelihood - reference["log_evidence"]
    return Verdict(case.seed, case.description, reference, seconds, findings, table, method, evidence_error)


def totals(verdicts):
    """The audit's figures, as text."""
    wrong, right = [v for v in verdicts if v.wrong], [v for v in verdicts if not v.wrong]
    alarmed = [v for v in right if v.serious]

    def line(label, chosen, among=verdicts):
        seeds = " ".join(str(v.seed) for v in chosen)
        return f"{label:36}{len(chosen):4} of {len(among)} ({len(chosen) / max(len(among), 1):5.1%})  {seeds}"

    kinds = Counter(kind for v in alarmed for kind in v.serious)
    return "\n".join(
        [
            line("Wrong at all", wrong),
            line("Wrong with no finding", [v for v in wrong if not v.findings]),
            line("Wrong with no serious finding", [v for v in wrong if not v.serious]),
            line("Right with a serious finding", alarmed, right),
            *(line(f"    {kind}", [v for v in alarmed if kind in v.serious], right) for kind, _ in kinds.most_common()),
            line("Raised an error", [v for v in wrong if v.failure]),
            line("Within the reference's error (?)", [v for v in verdicts if v.borderline]),
            line("Reference short of its size", [v for v in verdicts if not v.reference["reached"]]),
            f"The fits took {sum(v.seconds for v in verdicts):.1f} CPU seconds.",
        ]
    )
