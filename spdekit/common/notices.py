"""Doubts as data, and the one place where they become warnings.

Code that has a doubt calls `warn` with a kind and a message. The user then gets a `SpdekitWarning`, unless a caller
inside the package is holding notices back in order to judge them by their kind, as `krige` does with its pilot fits.
Holding back applies to one thread. Python's warning filters are shared by all threads, so they are never touched.
"""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from types import FrameType

from spdekit.errors import SpdekitWarning

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


@dataclass(frozen=True)
class Notice:
    """`kind` is a fixed word that code can test, such as "mesh". `message` is for people, and may be reworded."""

    kind: str
    message: str


_receiver: ContextVar[Callable[[Notice], None] | None] = ContextVar("receiver", default=None)


def warn(kind: str, message: str) -> None:
    """Hand a notice to whoever is receiving them, or else give it as a warning."""
    _deliver(Notice(kind, message), _receiver.get())


def _deliver(notice: Notice, receive: Callable[[Notice], None] | None) -> None:
    if receive is not None:
        receive(notice)
        return
    # The warning points at the first caller outside the package.
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(notice.message, SpdekitWarning, stacklevel=level)


def pass_on(notices: Iterable[Notice]) -> None:
    """Give notices that were held back."""
    for notice in notices:
        warn(notice.kind, notice.message)


@contextmanager
def sent_to(receive: Callable[[Notice], None]) -> Iterator[None]:
    """Within the block, this thread's notices go to `receive` and give no warning."""
    token = _receiver.set(receive)
    try:
        yield
    finally:
        _receiver.reset(token)


@contextmanager
def held_back(*kinds: str) -> Iterator[list[Notice]]:
    """Gather this thread's notices in a list and give no warning for them. With `kinds`, all others go on as usual."""
    held: list[Notice] = []
    outer = _receiver.get()

    def receive(notice: Notice) -> None:
        if not kinds or notice.kind in kinds:
            held.append(notice)
        else:
            _deliver(notice, outer)

    with sent_to(receive):
        yield held
