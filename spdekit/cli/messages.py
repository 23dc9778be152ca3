"""What the command says on stderr."""

from __future__ import annotations

import sys


def say(message: str) -> None:
    """One line, with no control character from a file left to act on the terminal."""
    line = "".join(c if c.isprintable() else " " for c in message)
    print(f"spdekit: {line}", file=sys.stderr, flush=True)
