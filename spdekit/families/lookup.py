"""Families by name."""

from __future__ import annotations

from spdekit import families
from spdekit.errors import InputError, listing


def as_family(family: families.Family | str) -> families.Family:
    """A family from an instance or from its lower-case name."""
    if isinstance(family, families.Family):
        return family
    known = {name.lower(): getattr(families, name) for name in families.__all__ if name != "Family"}
    key = family.lower().replace("_", "") if isinstance(family, str) else None
    if key not in known:
        raise InputError(
            f"family must be an instance from sk.families, or one of {listing(known, 20)}, not {family!r}."
        )
    return known[key]()
