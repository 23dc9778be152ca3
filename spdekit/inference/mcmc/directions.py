"""The directions along which the single-site sampler moves, in groups that can move at once.

A direction, or move, is a sparse row with an entry for each latent value that it changes. Most change just one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats, Ints
from spdekit.errors import InputError
from spdekit.linalg import Pattern

MOST_COLOURS = 100
ADVICE = 'Use sampler="block", which handles any model.'


@dataclass(frozen=True, eq=False)
class Group:
    """k directions d, no two of which share an observation or a term of the prior.

    Attributes
    ----------
    D, AD : sparse (k, n), (k, m)
        What a unit step along each does to x and to η.
    curvature : sparse (k, nnz)
        Takes Q's values to each dᵀQd.
    """

    D: sp.csr_array
    AD: sp.csr_array
    curvature: sp.csr_array


def followers(Q: sp.csr_array, A: sp.csr_array, constraints: sp.csr_array) -> sp.csr_array:
    """An (n, n) matrix whose row i says how far other values should follow a unit step in value i.

    A value follows another if that is its only neighbour in Q and has no data, as a BYM total follows its spatial part.
    It moves by the change in its conditional prior mean. Were either moved alone, a small variance of their difference
    would allow only tiny steps.
    """
    n = Q.shape[0]
    links = sp.csr_array(Q - sp.diags_array(Q.diagonal()))
    links.eliminate_zeros()
    alone = np.diff(links.indptr) == 1
    leaves = np.flatnonzero(alone & (abs(constraints).sum(axis=0) == 0))
    stems, couplings = links.indices[links.indptr[leaves]], links.data[links.indptr[leaves]]
    kept = (abs(A).sum(axis=0)[stems] == 0) & (~alone[stems] | (leaves < stems))
    return sp.csr_array(((-couplings / Q.diagonal()[leaves])[kept], (stems[kept], leaves[kept])), shape=(n, n))


def interwoven(moves: sp.csr_array, following: sp.csr_array) -> sp.csr_array:
    """The moves, and each that has followers again with them. One form mixes well where the other does not."""
    extra = moves @ following
    return sp.vstack([moves, (moves + extra)[np.diff(extra.indptr) > 0]], format="csr")


def matchings(constraints: sp.csr_array, rng: np.random.Generator) -> list[sp.csr_array]:
    """Sets of moves, as rows, that keep the constraints. Together they span the whole constraint surface.

    A free value moves alone. One in a constraint Σ cᵢxᵢ = e moves by 1/cᵢ while a partner moves by -1/cⱼ. Partners are
    next to each other in a random order, whose odd and even links make two sets. One order would connect all values,
    but only as a chain; with a second, any value is a few links from any other.
    """
    C = sp.csr_array(constraints, copy=True)
    C.eliminate_zeros()
    n = C.shape[1]
    memberships = np.bincount(C.indices, minlength=n)
    if memberships.max() > 1:
        raise InputError(
            'sampler="single-site" needs each latent value to be in at most one constraint, but this model\'s '
            f"constraints overlap. {ADVICE}"
        )
    free = sp.eye_array(n, format="csr")[memberships == 0]
    owners, result = np.repeat(np.arange(C.shape[0]), np.diff(C.indptr)), []
    for _ in range(2):
        order = np.lexsort([rng.uniform(size=C.nnz), owners])
        steps = sp.csr_array((1 / C.data[order], C.indices[order], np.arange(C.nnz + 1)), shape=(C.nnz, n))
        links = np.flatnonzero(owners[1:] == owners[:-1])
        for own in (links[0::2], links[1::2]):
            result.append(sp.vstack([free, steps[own] - steps[own + 1]], format="csr"))
    return result if C.nnz else [free]


def _colours(conflicts: sp.csr_array, first_fixed: int) -> Ints:
    """A colour for each direction, chosen greedily so that no two that conflict share one.

    Each colour is one step of a sweep, so too many are refused. The directions from `first_fixed` on are exempt: they
    move fixed effects, which conflict with nearly everything.
    """
    colours = np.full(conflicts.shape[0], -1)
    for k in range(len(colours)):
        taken = set(colours[conflicts.indices[conflicts.indptr[k] : conflicts.indptr[k + 1]]].tolist())
        colours[k] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
        if colours[k] >= MOST_COLOURS and k < first_fixed:
            raise InputError(
                f'sampler="single-site" is for sparse neighbourhoods, but here over {MOST_COLOURS} latent values all '
                f"depend on each other. {ADVICE}"
            )
    return colours


def _curvature(D: sp.csr_array, pattern: Pattern) -> sp.csr_array:
    """The matrix that takes Q's values on the pattern to dᵀQd, for each row d of D."""
    entries = D.tocoo()
    same = sp.csr_array((np.ones(D.nnz), (np.arange(D.nnz), entries.row)), shape=(D.nnz, D.shape[0]))
    a, b = (same @ same.T).tocoo().coords
    at = pattern.find(entries.col[a], entries.col[b])
    products: Floats = entries.data[a] * entries.data[b]
    return sp.csr_array((products[at >= 0], (entries.row[a][at >= 0], at[at >= 0])), shape=(D.shape[0], pattern.nnz))


def groups(D: sp.csr_array, A: sp.csr_array, links: sp.csr_array, pattern: Pattern, n_random: int) -> list[Group]:
    """Split the directions in D's rows into groups whose members are conditionally independent.

    Two directions conflict if they change the same observation's η, or values that the prior ties together. `links` is
    positive wherever it can. The first `n_random` latent values are the random effects.
    """
    fixed = abs(D[:, n_random:]).sum(axis=1) > 0
    D = D[np.argsort(fixed, kind="stable")]
    touched = abs(D) @ abs(A).T
    colours = _colours(sp.csr_array(abs(D) @ links @ abs(D).T + touched @ touched.T), int((~fixed).sum()))
    parts = [D[colours == colour] for colour in np.unique(colours)]
    return [Group(part, sp.csr_array(part @ A.T), _curvature(part, pattern)) for part in parts]
