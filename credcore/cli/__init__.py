"""The credcore command."""

from __future__ import annotations

import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from credcore.cli.arguments import parser
from credcore.errors import CredcoreError


def command_line() -> int:
    """`main` in a process of its own, which can be tuned to start and end sooner."""
    # Fits hold BLAS to one thread anyway, and its idle threads spin when they start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)  # Imports make many objects, and no garbage.
    try:
        return main()
    finally:
        gc.freeze()


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    from credcore.cli import terminal

    # A command's module is imported only now: reading never waits for Prefect, nor --help for polars.
    module, function = options.handler.split(":")
    try:
        with terminal.progress():
            command = getattr(import_module(f"credcore.cli.{module}"), function)
            return int(command(options) or 0)
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except CredcoreError as error:
        message, code = str(error), error.exit_code
    except OSError as error:
        message, code = (
            f"{error.filename or 'A file'} could not be used: {error.strerror or error}.",
            1,
        )
    except KeyboardInterrupt:
        message, code = "Interrupted. What was committed before is intact.", 1
    terminal.error(message)
    if options.json:
        terminal.print_json({"error": message})
    return code
