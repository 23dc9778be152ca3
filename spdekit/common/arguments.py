"""Checks of the plain options that many public calls share. A `hint` is a further sentence for the error."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from spdekit.common.options import option
from spdekit.errors import InputError

if TYPE_CHECKING:
    from spdekit.typing import Seed


def as_count(value: object, name: str, least: int = 1, hint: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        kind = "a positive whole number" if least else "a whole number"
        raise InputError(f"{name} must be {kind}, at least {least}, not {value!r:.60}. {hint}".rstrip())
    return int(value)


def as_flag(value: object, name: str, hint: str = "") -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is True or False, not {value!r:.60}. {hint}".rstrip())
    return bool(value)


def as_probability(value: object, name: str) -> float:
    if not (isinstance(value, float) and 0 < value < 1):
        raise InputError(f"{option(name)} must lie strictly between 0 and 1, such as 0.95, not {value!r}.")
    return value


def as_generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(
            f"seed must be a whole number from zero up, a NumPy Generator or None, not {seed!r}."
        ) from None
