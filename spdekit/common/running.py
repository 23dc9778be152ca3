"""The options that every long computation shares: threads, an executor and a progress bar."""

from __future__ import annotations

import os
import sys

from tqdm import tqdm

from spdekit.common.arguments import as_count
from spdekit.errors import InputError


def thread_count(threads: int | None) -> int:
    """The number of threads to use: as given, or else the cores that this process may run on, up to 8."""
    if threads is None:
        available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return min(available or 1, 8)
    return as_count(threads, "threads")


def check_executor(executor: object) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}.")


def progress_bar(progress: bool | None, description: str, total: int | None = None, unit: str = "steps") -> tqdm:
    """A bar on stderr. With None it appears after three seconds, and only where someone is watching."""
    if progress not in (None, True, False):
        raise InputError(f"progress must be True, False or None, not {progress!r}.")
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if progress is None else progress
    return tqdm(
        desc=description, total=total, unit=f" {unit}", disable=not shown, delay=0 if progress else 3, leave=False
    )
