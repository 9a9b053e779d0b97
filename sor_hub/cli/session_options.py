"""The options by which a command is told what an upstream session speaks."""

from typing import Annotated, get_args

import typer

from sor_hub.fix.spec import FIXT
from sor_hub.model.config import DialectName, FixVersion, Session
from sor_hub.model.errors import HubError

FixVersionOption = Annotated[
    str,
    typer.Option(metavar="VERSION", help="The session's version: FIX.4.4, FIX.4.2 or FIXT.1.1."),
]
DialectOption = Annotated[
    str | None,
    typer.Option(help="The session's dialect. Default: hub on FIX.4.4, and else standard."),
]


def session_like(version: str, dialect: str | None) -> Session:
    """A session with these two settings. "4.2" stands for "FIX.4.2", and "5.0SP2" for FIXT."""
    name = f"FIX.{version}" if version[:1].isdigit() else version
    name = FIXT if name.upper() == "FIX.5.0SP2" else name.upper()
    if name not in get_args(FixVersion):
        raise HubError(f"--fix-version must be {' or '.join(get_args(FixVersion))}")
    if dialect not in (None, *get_args(DialectName)):
        raise HubError(f"--dialect must be {' or '.join(get_args(DialectName))}")
    return Session.model_validate({"version": name, "dialect": dialect})
