"""Tasks on an executor that all need one large object."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spdekit.typing import Executor


class _Parcel:
    """Keeps Dask from searching an object for futures and keys of its own."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _deliver(parcel: _Parcel) -> _Parcel:
    return parcel


def _call(shared: _Parcel, task: _Parcel) -> Any:
    function, item = task.content
    return function(shared.content, item)


class Remote:
    """Runs ``function(shared, item)`` for many items.

    A Dask client gets `shared` once, as the result of a task, and copies it to each worker that needs it. Unlike
    scattered data, that can be made again when the workers that hold it are lost. A `concurrent.futures` executor has
    no place to keep anything, so there it goes with every task.
    """

    def __init__(self, executor: Executor, shared: object) -> None:
        self._executor, self._shared = executor, _Parcel(shared)
        self._options = {"pure": False} if hasattr(executor, "scatter") else {}  # a pure task's arguments are hashed
        if self._options:
            self._shared = executor.submit(_deliver, self._shared, **self._options)

    @contextmanager
    def submit(self, function: Callable[[Any, Any], Any], items: Iterable[Any]) -> Iterator[list[Any]]:
        """A future for each item. Those that are unfinished when the block ends are cancelled."""
        futures = []
        try:
            for item in items:
                futures.append(self._executor.submit(_call, self._shared, _Parcel((function, item)), **self._options))
            yield futures
        finally:
            for future in futures:
                if not future.done():
                    future.cancel()
