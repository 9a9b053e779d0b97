"""The `sor-hub` command: finds the subcommand, and turns errors into one clear line."""

import errno
import gc
import os
import sys
from importlib import import_module
from importlib.metadata import version

import typer

from sor_hub.build import is_compiled
from sor_hub.cli.output import drop_output
from sor_hub.cli.slips import find_slip
from sor_hub.model.errors import HubError
from sor_hub.settings import misspelt_variables

# Each command's module in `sor_hub.cli`. A module has a Typer called `app`, and is imported only
# when one of its commands is wanted, which keeps start-up short.
COMMANDS = {
    "demo": "demo",
    "serve": "run",
    "hub": "run",
    "web": "web",
    "feed": "feed",
    "db": "db",
    "config": "config",
    "refdata": "refdata",
    "status": "status",
    "venue": "operate",
    "service": "operate",
    "session": "operate",
    "break": "operate",
    "slice": "operate",
    "kill-switch": "operate",
    "symbol": "operate",
    "report": "report",
    "reconcile": "reconcile",
    "user": "access",
    "token": "access",
    "plugin": "plugin",
    "dictionary": "dictionary",
    "send": "send",
    "simulate": "simulate",
    "plan": "plan",
    "replay": "replay",
    "seeds": "seeds",
    "drill": "drill",
    "bench": "bench",
}
_OUTPUT_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EPIPE)
_WRONG_COMMAND_LINE = 2


def main() -> None:
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:  # it was closed when the process started
            setattr(sys, name, os.fdopen(os.open(os.devnull, os.O_RDWR), mode))
    try:
        try:
            _run(sys.argv[1:])
        finally:
            print(end="", flush=True)
    except HubError as error:
        sys.exit(f"sor-hub: {error}")
    except OSError as error:
        if error.filename is not None:
            sys.exit(f"sor-hub: cannot use {error.filename}: {error.strerror}")
        if error.errno not in _OUTPUT_FAULTS:
            raise
        drop_output()
        sys.exit(f"sor-hub: cannot write the output: {error.strerror}")


def _run(arguments: list[str]) -> None:
    wanted = arguments[0] if arguments else ""
    if wanted == "--version":
        print(f"sor-hub {version('sor-hub')}{' (compiled)' if is_compiled() else ''}")
        return
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback(help="A FIX order-routing hub for stock orders and crosses.")(lambda: None)
    modules = [COMMANDS[wanted]] if wanted in COMMANDS else dict.fromkeys(COMMANDS.values())
    # What is imported stays for good, so searching it for garbage would only slow the start.
    gc.disable()
    for module in modules:
        app.add_typer(import_module(f"sor_hub.cli.{module}").app)
    gc.freeze()
    gc.enable()
    if slip := find_slip(typer.main.get_command(app), arguments):
        print(f"sor-hub: {slip}", file=sys.stderr)
        sys.exit(_WRONG_COMMAND_LINE)
    for name, meant in misspelt_variables().items():
        print(f"sor-hub: {name} is not a setting. Did you mean {meant}?", file=sys.stderr)
    app(arguments, prog_name="sor-hub")
