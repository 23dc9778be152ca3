"""What the times in the data decided about a model: the period of a cycle, and that rho cannot be negative."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.latent.supports.ordered import Ordered, gaps_of
from spdekit.posterior.checks.findings import Finding
from spdekit.posterior.mixture import Posterior

FEWEST_TIMES = 6
SURE = 4.0  # standard errors


def _lines(posterior: Posterior) -> Iterator[tuple[str, Ordered, int]]:
    """Each factor whose times were taken from the data, with its effect's name and its stride among the values."""
    for name, support in posterior.specification.design.supports.items():
        for factor, stride in support.strides():
            if factor.line is not None and factor.learnt and factor.size >= FEWEST_TIMES:
                yield name, factor.line, stride


def _series(posterior: Posterior, name: str, line: Ordered, stride: int) -> Floats:
    """The effect's posterior means, with a row for each time."""
    means = posterior.means[posterior.specification.design.slices[name]] @ posterior.weights
    return np.moveaxis(means.reshape(-1, line.size, stride), 1, 0).reshape(line.size, -1)


def periods(posterior: Posterior) -> Iterator[Finding]:
    """A cycle that jumps where its ends are joined, because the data do not reach all the way round."""
    for name, line, stride in _lines(posterior):
        if not line.cyclic:
            continue
        x = _series(posterior, name, line, stride)
        changes = ((np.roll(x, -1, axis=0) - x) ** 2).sum(axis=1) / gaps_of(line, cyclic=True)
        if changes[-1] > max(SURE**2 * changes[:-1].mean(), changes[:-1].max()):
            yield Finding(
                "period",
                name,
                True,
                f"{name} took a period of {line.duration(line.period)} from the span of the data, and has to jump from "
                f"{line.names[-1]} back to {line.names[0]}. The data seem to cover only part of the cycle.",
                "Give the levels of one whole cycle, as in values=range(1, 13) for months.",
            )


def alternation(posterior: Posterior) -> Iterator[Finding]:
    """A series that goes up and down in turn, under a default prior that its times have kept positive."""
    owners = posterior.specification.hyper.owners
    for name, line, stride in _lines(posterior):
        defaulted = any(parameter.name.endswith("rho") and parameter.value is None for parameter in owners[name])
        if not (line.only_positive and defaulted):
            continue
        x = _series(posterior, name, line, stride)
        x = x - x.mean(axis=0)
        products = (x[1:] * x[:-1]).sum(axis=1)
        if products.sum() < -SURE * np.linalg.norm(products):
            yield Finding(
                "sign",
                name,
                len(posterior.specification.latents) == 1,  # another effect may have taken out the slow changes
                f"Neighbouring values of {name} are negatively correlated, but its rho cannot be negative, as the "
                "times are not whole steps apart with no common divisor.",
                "Number the times 0, 1, 2, ..., leaving gaps where some are missing.",
            )
