"""A sampler that updates one latent value at a time, as BUGS and NIMBLE do for CAR models.

A value with Gaussian data is drawn from its conjugate conditional, one with no data from its conditional prior, and any
other takes an adaptive random-walk step. Values that are conditionally independent move in one array operation.

A sum-to-zero constraint is often imposed by recentring after each sweep. That changes the posterior unless a flat
intercept absorbs the shift, and one intercept cannot absorb the shifts of several components. So here a constrained
value moves together with a partner, and the constraints hold at every step.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Bools, Floats
from spdekit.errors import FitError, InputError, NotPositiveDefiniteError
from spdekit.inference.approximation import Point
from spdekit.inference.integration.integral import Integral
from spdekit.inference.laplace import Laplace
from spdekit.inference.mcmc import directions
from spdekit.inference.problem import PriorBlock
from spdekit.inference.system import System
from spdekit.linalg.products import multiply

ACCEPTANCE = 0.44  # the best rate for a random walk in one dimension


class _ChainState:
    """The current θ and x, with the h, Q and η that follow from them. It starts at a draw from `start`'s Gaussian."""

    def __init__(self, start: Laplace, rng: np.random.Generator) -> None:
        self.system, self.problem, self.A = start.system, start.system.problem, start.A
        self.theta, self.h, self.q = start.theta, start.h, start.q.copy()
        self.x = start.mode.x + start.mode.factor.sample(1, rng)[:, 0]
        self.eta = self.A @ self.x + self.problem.offset
        self._priors, self._log_prior = list(start.states), self.problem.hyper.log_prior(self.theta)[0]

    def _log_field(self, block: PriorBlock, values: Floats, logdet: float) -> float:
        """The terms of a block's log prior that depend on θ. They are linear in `values` and `logdet`."""
        x = self.x[block.columns]
        return (logdet - x @ multiply(block.field.pattern, values, x)) / 2

    def move_hyper(self, k: int, step: float, rng: np.random.Generator) -> bool:
        """A Metropolis step for θ[k] given x. Returns whether it was accepted."""
        problem, theta = self.problem, self.theta.copy()
        theta[k] += step
        if not problem.hyper.admits(theta):
            return False
        h, slot, log_prior = problem.hyper.natural(theta), problem.hyper.free[k], problem.hyper.log_prior(theta)[0]
        owner = next(
            (j for j, block in enumerate(problem.blocks) if block.slots.start <= slot < block.slots.stop), None
        )
        if owner is None:
            gain = (problem.log_likelihoods(self.eta, h) - problem.log_likelihoods(self.eta, self.h)).sum()
        else:
            block, old = problem.blocks[owner], self._priors[owner]
            try:
                new = block.field.evaluate(h[block.slots], False)
            except (FitError, NotPositiveDefiniteError):
                return False
            gain = self._log_field(block, new.values - old.values, new.logdet - old.logdet)
        if not -rng.exponential() < gain + log_prior - self._log_prior < np.inf:
            return False
        self.theta, self.h, self._log_prior = theta, h, log_prior
        if owner is not None:
            self._priors[owner], self.q[self.system.positions[owner]] = new, new.values
        return True


class _Update:
    """Moves x along each direction of one group.

    A direction that touches only `gaussian` observations, or none, gets an exact Gibbs draw. Any other takes a
    random-walk Metropolis step, scaled by its conditional sd. For that, `W` is a fixed guess at each observation's
    information.
    """

    def __init__(self, group: directions.Group, gaussian: Bools, W: Floats) -> None:
        self._group, self._squares = group, group.AD.power(2)
        self._to_x, self._to_eta = sp.csr_array(group.D.T), sp.csr_array(group.AD.T)
        self._rows = abs(group.AD).sign()
        self._walks = self._rows @ ~gaussian > 0
        self._conjugate = ~self._walks & (self._rows @ gaussian > 0)
        self._information, self._strides = self._squares @ W, np.full(len(self._walks), 2.4)

    def __call__(self, state: _ChainState, tuning: float, rng: np.random.Generator) -> None:
        """Update `state` in place. `tuning` is how fast the strides adapt, and is zero after the warm-up.

        Along a direction, the log prior changes by slope × step - precision × step² / 2.
        """
        problem, group = state.problem, self._group
        slope, precision = -(group.D @ state.system.times(state.q, state.x)), group.curvature @ state.q
        if self._conjugate.any():
            first, second, _ = problem.derivatives(state.eta, state.h)
            slope += np.where(self._conjugate, group.AD @ first, 0)
            precision -= np.where(self._conjugate, self._squares @ second, 0)
        noise = rng.standard_normal(len(slope))
        steps = (slope + np.sqrt(precision) * noise) / precision
        if self._walks.any():
            steps = np.where(self._walks, self._strides * noise / np.sqrt(precision + self._information), steps)
            moved = problem.log_likelihoods(state.eta + self._to_eta @ steps, state.h)
            gain = self._rows @ (moved - problem.log_likelihoods(state.eta, state.h))
            accepted = -rng.exponential(size=len(steps)) < gain + steps * (slope - precision * steps / 2)
            steps[self._walks & ~accepted] = 0
            if tuning:
                self._strides *= np.exp(tuning * (accepted - ACCEPTANCE))
        state.x, state.eta = state.x + self._to_x @ steps, state.eta + self._to_eta @ steps


def _sweeps(centre: Laplace, rng: np.random.Generator) -> list[list[_Update]]:
    """The sweeps that the chain takes in turn. They differ in how constrained values are paired."""
    system, problem, A = centre.system, centre.system.problem, centre.A
    gaussian = np.concatenate([np.full(len(part.y), part.likelihood.quadratic) for part in problem.likelihoods])
    links = system.pattern.matrix(system.prior([np.ones(block.field.pattern.nnz) for block in problem.blocks]))
    links.eliminate_zeros()
    following = directions.followers(system.pattern.matrix(centre.q), A, problem.constraints.A)
    W, n_random = np.abs(centre.mode.W), problem.blocks[-1].columns.start
    sweeps = []
    for moves in directions.matchings(problem.constraints.A, rng):
        groups = directions.groups(directions.interwoven(moves, following), A, links, system.pattern, n_random)
        sweeps.append([_Update(group, gaussian, W) for group in groups])
    return sweeps


def chain(
    system: System, peak: Point, integral: Integral, warmup: int, rng: np.random.Generator
) -> Iterator[tuple[Floats, Floats]]:
    """Yields (θ, x) after each sweep, without end. The sampler tunes itself during the first `warmup` sweeps."""
    hyper = system.problem.hyper
    for name in system.problem.A.parts:
        if any(slot in hyper.free for slot, _ in system.problem.designs[name].derivatives(hyper.natural(peak.theta))):
            raise InputError(
                f'sampler="single-site" cannot estimate the scale of the copy {name!r}. {directions.ADVICE}'
            )
    centre = Laplace(system, peak.theta, peak.mode)
    sweeps = _sweeps(centre, rng)
    # Each chain starts from its own draw, so that R-hat can tell whether they have mixed.
    theta = integral.draws[rng.choice(len(integral.draws), p=integral.draw_weights)]
    try:
        state = _ChainState(Laplace(system, theta, peak.predicted_mode(theta)), rng)
    except (FitError, NotPositiveDefiniteError):
        state = _ChainState(centre, rng)
    strides = np.minimum(np.abs(np.diag(integral.curvature)) ** -0.5, 1.0)
    for step in count():
        tuning = (step < warmup) / np.sqrt(step + 1)
        with np.errstate(all="ignore"):  # a proposal whose density is not a number is rejected
            for update in sweeps[step % len(sweeps)]:
                update(state, tuning, rng)
            for k in range(hyper.size):
                accepted = state.move_hyper(k, strides[k] * rng.standard_normal(), rng)
                strides[k] *= np.exp(tuning * (accepted - ACCEPTANCE))
        yield state.theta, state.x
