"""What is doubtful about a fit. Each check takes the posterior and yields findings."""

from __future__ import annotations

from spdekit.common.notices import warn
from spdekit.posterior.checks import approximation, improper, knots, meshes, parameters, separation, sums, times
from spdekit.posterior.checks.findings import Finding, Findings
from spdekit.posterior.checks.improper import naming_improper
from spdekit.posterior.mixture import Posterior

__all__ = ["Finding", "Findings", "check", "naming_improper", "warn_if_serious"]


def check(posterior: Posterior) -> Findings:
    unbounded = [*separation.uninformative(posterior), *separation.fixed_effects(posterior)]
    unbounded += improper.effects(posterior)
    found = [
        *approximation.integration(posterior),
        *approximation.unrefined(posterior),
        *unbounded,
        *separation.levels(posterior),
        *knots.spacing(posterior),
        *sums.held_at_zero(posterior),
        *times.periods(posterior),
        *times.alternation(posterior),
        *meshes.edges(posterior),
        *meshes.extents(posterior),
        *parameters.pure_noise(posterior),
        *parameters.hyperparameters(posterior),
        *parameters.coefficients(posterior),
        *(() if unbounded else approximation.laplace(posterior)),  # which would only repeat that cause
    ]
    return Findings(sorted(found, key=lambda finding: not finding.serious))


def warn_if_serious(posterior: Posterior) -> None:
    """Runs after every fit, so it has only the checks that are cheap and can be serious."""
    found = [
        *approximation.integration(posterior),
        *approximation.unrefined(posterior),
        *separation.fixed_effects(posterior),
        *improper.effects(posterior),
        *separation.levels(posterior),
        *knots.spacing(posterior, chosen_only=True),
        *sums.held_at_zero(posterior, fewest=2),
        *times.periods(posterior),
        *times.alternation(posterior),
        *meshes.edges(posterior),
        *parameters.pure_noise(posterior),
    ]
    for finding in found:
        if finding.serious:
            warn(finding.kind, f"{finding.problem} {finding.remedy}")
