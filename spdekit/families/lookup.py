"""Families by name."""

from __future__ import annotations

from spdekit import families
from spdekit.common.names import match_choice
from spdekit.common.options import option, worded
from spdekit.errors import InputError, listing


def as_family(family: families.Family | str) -> families.Family:
    """A family from an instance or from its name."""
    if isinstance(family, families.Family):
        return family
    known = [name for name in families.__all__ if name != "Family"]
    if (chosen := match_choice(known, family)) is None:
        kinds = worded("family", "an instance from sk.families, or one of", "one of")
        raise InputError(f"{option('family')} must be {kinds} {listing(map(str.lower, known), 20)}, not {family!r}.")
    return getattr(families, chosen)()
