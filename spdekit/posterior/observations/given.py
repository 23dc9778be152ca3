"""The keyword arguments of a family's methods, for chosen rows and components of a posterior."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from spdekit.common.arrays import Floats, Ints


def given_at(
    hyper: Mapping[str, Floats],
    columns: Mapping[str, Floats],
    rows: Ints | slice | tuple[slice, None] = np.s_[:, None],
    components: Ints | int | slice = np.s_[:],
) -> dict[str, Floats]:
    """`hyper` has the K components on its last axis, and `columns` a value for each of r rows.

    By default all of both are taken, in shapes that broadcast to (r, K).
    """
    chosen = {name: values[..., components] for name, values in hyper.items()}
    return chosen | {role: values[rows] for role, values in columns.items()}
