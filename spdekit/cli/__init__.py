"""The ``spdekit`` command. A subcommand is a module with `configure` and `run`; slow imports belong in `run`."""

from __future__ import annotations

import argparse
import gc
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

from spdekit import __version__
from spdekit.cli import demo, fit, krige, mesh, predict
from spdekit.cli.messages import say
from spdekit.common.notices import Notice, sent_to
from spdekit.common.options import as_flags
from spdekit.errors import SpdekitError

COMMANDS = {"demo": demo, "krige": krige, "mesh": mesh, "fit": fit, "predict": predict}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        say(f"error: {message}. See {self.prog} --help.")
        sys.exit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="spdekit", description="Maps with uncertainty from point measurements.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"spdekit {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True, title="commands")
    for name, module in COMMANDS.items():
        module.configure(commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 1 for an error, 2 for wrong usage and 130 for an interruption."""
    arguments = _parser().parse_args(argv)
    seen = set()

    def show(notice: Notice) -> None:
        if notice.message not in seen:
            seen.add(notice.message)
            say(f"warning: {notice.message}")

    if argv is None:  # the process is ours, so other libraries' warnings can be given on one line too
        warnings.showwarning = lambda message, *_, **__: show(Notice("other", str(message)))
    try:
        with sent_to(show), as_flags(_flags(arguments)), _interruptible(), _fewer_collections():
            COMMANDS[arguments.command].run(arguments)
    except SpdekitError as error:
        say(f"error: {error}")
        return 1
    except OSError as error:
        say(f"error: {error}")
        return 1
    except MemoryError:
        say("error: Out of memory. Try fewer rows or a coarser map.")
        return 1
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    return 0


def _flags(arguments: argparse.Namespace) -> dict[str, str]:
    """The flag that stands for each keyword of the library. It has the same name, unless the command says otherwise."""
    same = {name: f"--{name.replace('_', '-')}" for name in vars(arguments)}
    return same | getattr(COMMANDS[arguments.command], "FLAGS", {})


@contextmanager
def _interruptible() -> Iterator[None]:
    """Treat a request to terminate like Ctrl-C, so that temporary files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


@contextmanager
def _fewer_collections() -> Iterator[None]:
    """Imports make many lasting objects, and the garbage collector would go through them again and again."""
    thresholds = gc.get_threshold()
    gc.set_threshold(50_000, *thresholds[1:])
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
