"""This package is the command line. To start quickly, a command imports what it needs when it runs."""

import errno
import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from cyclopts import App, CycloptsError, Parameter

from credcore import __version__
from credcore.cli import terminal
from credcore.compute.memory import reuse_memory
from credcore.compute.scratch import remove_abandoned
from credcore.errors import CredcoreError, InputError

_ABOUT = """credcore does yearly experience rating. It reads policies and claims, and prices each contract.

Start with `credcore demo`, or with `credcore init policies.csv` and then `credcore reprice`."""
_EXIT_CODES = """`credcore COMMAND --help` says more. Exit codes: 0 done, 2 bad input or config, \
3 priced but held back by a guardrail, 1 anything else."""
_MODULES = {  # Each module has these commands. The help lists them in this order.
    "demo": "demo",
    "init": "init",
    "jobs": "ingest reprice backtest rerun publish serve",
    "check": "check",
    "reading": "runs sql",
    "explain": "explain",
    "diff": "diff",
    "quote": "quote",
    "compare": "compare",
    "monitor": "monitor",
    "writing": "export report",
    "risk": "risk retention",
}


def command_line() -> int:
    """Run `main` as a program, with settings that make the process start and exit faster."""
    # Fits hold BLAS to one thread anyway, and its idle threads spin when they start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # Pydantic would scan every package.
    gc.set_threshold(500_000)  # Imports create many objects but no garbage.
    reuse_memory()
    try:
        return main()
    finally:
        gc.freeze()


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    remove_abandoned()
    try:
        with terminal.progress():
            code = _app(arguments[:1])(arguments, exit_on_error=False, print_error=False) or 0
        return int(code) if arguments else InputError.exit_code
    except BrokenPipeError:  # The reader, such as `head`, has closed the pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except CycloptsError as error:
        message, code = f"{error}\n--help lists the commands and their flags.", InputError.exit_code
    except CredcoreError as error:
        message, code = str(error), error.exit_code
    except OSError as error:
        message = f"{error.filename or 'A file'} could not be used: {error.strerror or error}."
        if error.errno == errno.EMFILE:
            message += " Raise the limit (ulimit -n), or lower partitions in [compute]."
        code = 1
    except KeyboardInterrupt:
        message, code = (
            "The command was interrupted. Everything that it had already stored is intact.",
            1,
        )
    terminal.error(message)
    if "--json" in arguments:
        terminal.print_json({"error": message})
    return code


def _app(named: list[str]) -> App:
    """Build the app with only the named command. If none is named, import them all for the help."""
    app = App(
        "credcore",
        help=_ABOUT,
        help_epilogue=_EXIT_CODES,
        help_format="plaintext",
        version=f"credcore {__version__}",
        version_format="plaintext",
        default_parameter=Parameter(negative=(), allow_repeating=True, show_default=False),
        result_action="return_value",
        suppress_keyboard_interrupt=False,
    )
    modules = {name: module for module, names in _MODULES.items() for name in names.split()}
    for position, name in enumerate(modules.keys() & named or modules):
        module = import_module(f"credcore.cli.{modules[name]}")
        app.command(getattr(module, name), sort_key=position, version_flags=[])
    return app
