"""What is doubtful about a fit. Each check takes the posterior and yields findings."""

from __future__ import annotations

from spdekit.common.notices import warn
from spdekit.posterior.checks import approximation, meshes, parameters, separation
from spdekit.posterior.checks.findings import Finding, Findings
from spdekit.posterior.mixture import Posterior

__all__ = ["Finding", "Findings", "check", "warn_if_serious"]


def check(posterior: Posterior) -> Findings:
    unbounded = [*separation.uninformative(posterior), *separation.fixed_effects(posterior)]
    found = [
        *approximation.integration(posterior),
        *unbounded,
        *separation.levels(posterior),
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
    cheap = approximation.integration, separation.fixed_effects, separation.levels, meshes.edges, parameters.pure_noise
    for finding in (finding for find in cheap for finding in find(posterior)):
        if finding.serious:
            warn(finding.kind, f"{finding.problem} {finding.remedy}")
