"""A limit on the threads of the BLAS libraries."""

from __future__ import annotations

import importlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import LibController

_lock = threading.Lock()
_requests: list[int] = []  # the limit of each block that is running
_original: list[int] = []  # each library's setting before the first of them began


@cache
def _libraries() -> list[LibController]:
    from threadpoolctl import ThreadpoolController

    importlib.import_module("scipy.linalg")  # the controller sees only the libraries that are loaded already
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _apply(before: int | None) -> None:
    """Set the libraries to the smallest limit asked for, or back to their own, unless `before` is that already."""
    now = min(_requests, default=None)
    if now != before:
        for library, original in zip(_libraries(), _original, strict=True):
            library.set_num_threads(min(now or original, original))
            # From threadpoolctl 3.8 the thread that sets OpenBLAS owns it, and other threads' settings are ignored
            # until it lets go. The block that ends last may be on any thread.
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread()


@contextmanager
def blas_threads(n: int) -> Iterator[None]:
    """Run a block with at most `n` BLAS threads.

    The setting belongs to the process. While blocks overlap, nested or on several threads, the smallest limit
    holds, and the last one to end restores the original setting.
    """
    with _lock:
        if not _requests:
            _original[:] = [library.num_threads for library in _libraries()]
        before = min(_requests, default=None)
        _requests.append(n)
        _apply(before)
    try:
        yield
    finally:
        with _lock:
            before = min(_requests)
            _requests.remove(n)
            _apply(before)
