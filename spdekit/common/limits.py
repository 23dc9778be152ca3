"""Limits on size that several packages share. All limits are listed in ``docs/limits.md``."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from spdekit.errors import InputError

MAX_DRAWN = 500_000_000


@cache
def memory() -> float:
    """The bytes of physical memory, or a container's share of them. Infinite where the system does not say."""
    found = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            found.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(size for size in found if size > 0)


def check_draws(n: int, size: int) -> None:
    """Refuse `n` draws of `size` values each if they are too many to hold."""
    if int(n) * int(size) > MAX_DRAWN:
        raise InputError(
            f"n={n:,} draws of {size:,} values would be {int(n) * int(size):,} numbers; the limit is {MAX_DRAWN:,}. "
            "Draw fewer at a time, with a different seed for each call."
        )
