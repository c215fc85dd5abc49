"""The entry point: messages, signals and exit status."""

import gc
import io
import logging
import sys
from typing import NoReturn

import typer

from srtsearch.cli.commands import app
from srtsearch.cli.signals import stop_on_signals
from srtsearch.environment import RARE_COLLECTIONS
from srtsearch.errors import InputError, SrtsearchError
from srtsearch.messages import Message
from srtsearch.text import LOCALE_CURE


class _StandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, because a progress bar swaps the stream to print above itself.
        print(Message.of(record), file=sys.stderr, flush=True)


def main() -> NoReturn:
    """Exit with 0 when done, 2 for bad input, and 1 for anything else."""
    gc.set_threshold(RARE_COLLECTIONS)
    log = logging.getLogger("srtsearch")
    log.addHandler(_StandardError())
    log.setLevel(logging.INFO)
    log.propagate = False
    stop_on_signals()
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        # What the terminal cannot show is no reason to fail once the work is done.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = app(prog_name="srtsearch", standalone_mode=False)
    except InputError as error:
        _fail(2, str(error))
    except UnicodeEncodeError as error:
        around = error.object[max(error.start - 20, 0) : error.end + 20]
        _fail(2, f"{around!a} cannot be written in this locale; {LOCALE_CURE}")
    except (SrtsearchError, OSError, MemoryError) as error:
        _fail(1, str(error) or "out of memory")
    except typer.TyperException as error:
        _fail(2, f"{error.format_message()} See --help.")
    # Typer turns Ctrl-C into this status.
    if status == 130:
        _fail(1, "interrupted; finished work is kept, and the same command resumes it")
    # Collecting the libraries' objects one by one would add a second to every command.
    gc.freeze()
    sys.exit(status or 0)


def _fail(status: int, message: str) -> NoReturn:
    print("error:", " ".join(message.splitlines()), file=sys.stderr)
    sys.exit(status)
