"""`sor-hub dictionary`."""

from typing import Annotated

import typer

from sor_hub.cli.session_options import DialectOption, FixVersionOption, session_like
from sor_hub.fix.upstream.dictionary import dictionary_xml
from sor_hub.fix.versions import VERSIONS
from sor_hub.model.errors import HubError

app = typer.Typer()


@app.command()
def dictionary(
    fix_version: FixVersionOption = "FIX.4.4",
    dialect: DialectOption = None,
    transport: Annotated[
        bool, typer.Option("--transport", help="On FIXT.1.1, print the session layer's instead.")
    ] = False,
) -> None:
    """Print the data dictionary for an engine's QuickFIX session."""
    session = session_like(fix_version, dialect)
    version, standard = VERSIONS[session.version], session.dialect_in_use == "standard"
    if transport and not version.is_fixt:
        raise HubError(f"--transport is for FIXT.1.1: {version.name} has one dictionary")
    typer.echo(dictionary_xml(version, standard, transport), nl=False)
