"""The one way that kernels are compiled: cached on disk, free of the GIL, with a notice on the first run."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event


class _FirstRunNotice(event.Listener):
    """Explains the pause. Numba signals a compilation only when its cache has no entry."""

    shown = False

    def on_start(self, started: event.Event) -> None:
        if not self.shown and started.data["dispatcher"].py_func.__module__.startswith("spdekit."):
            self.shown = True
            print("spdekit: compiling numerical kernels. They are cached, so later runs start fast.", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _FirstRunNotice())


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile lazily with numba. Use as ``@kernel`` or ``@kernel(inline="always")``."""
    decorate = numba.njit(cache=True, nogil=True, error_model="numpy", **options)
    return decorate if function is None else decorate(function)
