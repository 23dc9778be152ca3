"""Random numbers that are looked up by a key, so that each is the same whichever others are asked for.

A generator hands out its numbers in order, and one more request shifts all that follow. Here a number is a hash of its
key and its position. The hash is the output function of the SplitMix64 generator.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from spdekit.common.arrays import Floats, Ints

Keys: TypeAlias = NDArray[np.uint64]


def keys_of(names: Sequence[str]) -> Keys:
    """A key for each name, the same in every process."""
    return pd.util.hash_array(np.array(names, dtype=object), categorize=False)


def subkeys(keys: Keys, numbers: Keys | Ints | int) -> Keys:
    """A fresh key for each pair of a key and a number. The two broadcast."""
    z = keys + (np.atleast_1d(numbers).astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z ^= z >> np.uint64(shift)
        z *= np.uint64(factor)
    return z ^ (z >> np.uint64(31))


def keyed_normals(seed: Keys, draws: Ints, keys: Keys, size: int) -> Floats:
    """Independent standard normals: `size` for each of the `keys` and each of the numbered `draws`, in that order.

    The shape is (len(keys), size, len(draws)). `seed` holds one key.
    """
    streams = subkeys(subkeys(seed, keys)[:, None], np.arange(size))
    return ndtri(((subkeys(streams[..., None], draws) >> np.uint64(12)) + 0.5) * 2.0**-52)
