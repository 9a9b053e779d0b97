"""`sor-hub dictionary`."""

import typer

from sor_hub.cli.session_options import DialectOption, FixVersionOption, session_like
from sor_hub.fix.upstream.dictionary import dictionary_xml
from sor_hub.fix.versions import VERSIONS

app = typer.Typer()


@app.command()
def dictionary(fix_version: FixVersionOption = "FIX.4.4", dialect: DialectOption = None) -> None:
    """Print the data dictionary for an engine's QuickFIX session."""
    session = session_like(fix_version, dialect)
    standard = session.dialect_in_use == "standard"
    typer.echo(dictionary_xml(VERSIONS[session.version], standard), nl=False)
