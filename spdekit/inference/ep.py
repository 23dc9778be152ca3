"""Expectation propagation (EP): a Gaussian approximation to p(x | θ, y) that matches moments.

The Laplace approximation takes each site from the likelihood's derivatives at the mode. That fails where an η is
uncertain enough for its likelihood to be far from quadratic: with binary data, small counts, heavy tails or extra
zeros, and few observations for each latent value. EP adjusts each site until η has the mean and variance of its
`tilted` distribution. Each sweep over the sites costs one factorisation and one selected inverse.
"""

from __future__ import annotations

import numpy as np

from spdekit.common.arrays import Bools, Floats
from spdekit.errors import FitError, NotPositiveDefiniteError
from spdekit.inference.approximation import Approximation, Point, Sites, mode_under
from spdekit.inference.gradient import Partials
from spdekit.inference.problem import LikelihoodBlock
from spdekit.inference.system import System
from spdekit.inference.tilted import Tilted

TOLERANCE = 2e-3  # on what a full sweep changes in any η: its mean in sds, or the log of its variance
MAX_SWEEPS = 30


class Propagation(Approximation):
    """EP at one θ, from the sites `start`. Its `log_density` approximates log p(θ, y).

    An outlier, or a zero that may be an extra one, widens the posterior, so its site has a negative precision. Where
    observations conflict, such sites can leave a cavity with no precision at all. They are then held back: the mean of
    their η is still matched, but its variance is too small.

    Attributes
    ----------
    strained : bool
        Sites were held back, or the sweeps settled only with lower powers. If they do not at all, that is a `FitError`.
    """

    def __init__(
        self,
        system: System,
        theta: Floats,
        start: Sites,
        *,
        gradient: bool = False,
        threads: int = 1,
        tolerance: float = TOLERANCE,
    ) -> None:
        super().__init__(system, theta, gradient, threads)
        self._problem, self._powers = system.problem, np.ones(len(start.eta)) if start.powers is None else start.powers
        # Lower powers are less accurate but steadier, so they are tried in turn.
        plain = np.minimum(self._powers, 1)
        trials = [self._powers] * bool((self._powers > 1).any()) + [plain, plain / 2, plain / 4]
        with np.errstate(all="ignore"):
            powers = next((powers for powers in trials if self._settles(start, powers, tolerance)), None)
            if powers is None:
                raise FitError("Expectation propagation did not settle.")
            self._finish()
        self.strained = bool((powers < plain).any() or (self._allowed < 1).any())
        if not np.isfinite(self.log_density):
            raise FitError("The posterior density is not finite.")

    def _settles(self, start: Sites, powers: Floats, tolerance: float) -> bool:
        bent = [part for part in self._problem.likelihoods if not part.likelihood.quadratic]
        self._tilted = {part: Tilted(part, self.h, powers[part.rows]) for part in bent}
        self._allowed = np.ones(len(powers))  # the share of a negative precision that each site may keep
        self._adopt(self._with_exact_sites(start))
        try:
            return self._iterate(tolerance)
        except (FitError, NotPositiveDefiniteError):
            return False

    def _with_exact_sites(self, sites: Sites) -> Sites:
        """The sites, with those of Gaussian observations set to their likelihoods at this θ."""
        derivatives = sites.derivatives.copy()
        for part in self._problem.likelihoods:
            if part not in self._tilted:
                exact = part.likelihood.derivatives(part.y, sites.eta[part.rows], **part.given(self.h))
                derivatives[:, part.rows] = np.broadcast_arrays(*exact)
        return Sites(sites.eta, derivatives)

    def _adopt(self, sites: Sites) -> None:
        """Take the Gaussian that the sites give, holding back negative ones as far as is needed for it to be valid."""
        first, second, third = sites.derivatives
        for attempt in range(6):
            negative = second > 0
            try:
                self.mode = mode_under(self, Sites(sites.eta, np.array([first, second, third])))
                self._covariance, variance = self.covariances()
                self._variance = np.maximum(variance, 1e-200)
                empty = 1 + np.minimum(self._powers, 1) * self._variance * second < -1e-6
                if not (empty.any() and negative.any()):
                    break
                blamed = negative & self._neighbours(empty)
                blamed = blamed if attempt < 3 and blamed.any() else negative
            except NotPositiveDefiniteError:
                if not negative.any():
                    raise
                blamed = negative
            keep = np.where(blamed, 0.5 if attempt < 4 else 0.0, 1.0)
            second, self._allowed = second * keep, self._allowed * keep
        for part, tilted in self._tilted.items():
            tilted.update(self.mode.eta[part.rows], self._variance[part.rows], *self.mode.derivatives[:2, part.rows])

    def _neighbours(self, rows: Bools) -> Bools:
        """The observations that share the value of a random effect with one of these."""
        links = abs(self.A[:, : self._problem.blocks[-1].columns.start])
        return links @ (links.T @ rows) > 0

    def _wanted(self) -> Floats:
        """The change in each site's first two derivatives that would match its moments, if it alone moved."""
        change = np.zeros((2, len(self._variance)))
        for part, tilted in self._tilted.items():
            variance, second = self._variance[part.rows], self.mode.derivatives[1, part.rows]
            wanted = second + (1 / variance - 1 / tilted.variance) / tilted.powers
            step = np.where(wanted > 0, wanted * self._allowed[part.rows], wanted) - second
            # A row that the prior pins down has nothing to match.
            pull = tilted.shift * (1 / variance / tilted.powers - step)
            change[:, part.rows] = np.where(variance > 1e-100, [pull, step], 0.0)
        if not np.isfinite(change).all():
            raise FitError("Expectation propagation met a likelihood that is not finite.")
        return change

    def _iterate(self, tolerance: float) -> bool:
        """Sweep until the marginals stop moving, and say whether they did.

        All sites move at once, and can overshoot together. So the steps are damped, and more so after one that reverses
        the last.
        """
        damping, last = 0.9, None
        for _ in range(MAX_SWEEPS):
            mode, variance, change = self.mode, self._variance, self._wanted()
            scaled = np.concatenate([change[0] * np.sqrt(variance), change[1] * variance])
            if last is not None:
                # Along the last step, the wanted change has shrunk by this factor. A step of the right length ends it.
                ratio = np.clip(scaled @ last / max(last @ last, 1e-300), -1.5, 0.3)
                damping = np.clip(damping / (1 - ratio), 0.05, 1.0)
            last, derivatives = scaled, mode.derivatives.copy()
            derivatives[:2] += damping * change
            self._adopt(Sites(mode.eta, derivatives))
            moves = np.abs([(self.mode.eta - mode.eta) / np.sqrt(variance), np.log(self._variance / variance)])
            if max(moves[:, variance > 1e-100].max(initial=0) / damping, np.abs(scaled).max()) < tolerance:
                return True
        return False

    def _finish(self) -> None:
        """Set the density, and the sites' third derivatives: those that give each η its tilted third moment."""
        mode = self.mode
        total = self.normaliser - (self.system.penalty(self.q, mode.x) + mode.factor.logdet) / 2
        for part in self._problem.likelihoods:
            if (tilted := self._tilted.get(part)) is None:
                total += part.likelihood.log_density(part.y, mode.eta[part.rows], **part.given(self.h)).sum()
            else:
                total += tilted.log_mass.sum()
                third = tilted.third / tilted.variance**3 / tilted.powers
                mode.derivatives[2, part.rows] = np.nan_to_num(third, posinf=0, neginf=0)
        self.log_density = total

    def _sensitivities(self, part: LikelihoodBlock) -> Floats:
        if part in self._tilted:
            return self._tilted[part].sensitivities()
        return part.likelihood.sensitivities(part.y, self.mode.eta[part.rows], self.h[part.slots], part.columns)

    def point(self, *, information: bool = False) -> Point:
        """The moments of x, and the gradient of log p(θ, y) by θ. The constructor must have had ``gradient=True``.

        Once the moments match, the density is stationary in the sites, so their change with θ adds nothing.
        """
        mode = self.mode
        with np.errstate(all="ignore"):
            partials = Partials(self, self._covariance, self._variance, np.zeros(len(mode.eta)), self._sensitivities)
            return Point(
                self.theta,
                self.log_density,
                partials.gradient(np.zeros(len(mode.x))),
                mode.x,
                mode.x,
                self._covariance,
                information=partials.information() if information else None,
                sites=Sites(mode.eta, mode.derivatives, self._powers),
                strained=self.strained,
            )
