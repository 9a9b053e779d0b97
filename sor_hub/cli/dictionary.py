"""`sor-hub dictionary`."""

import typer

from sor_hub.fix.dictionary import dictionary_xml

app = typer.Typer()


@app.command()
def dictionary() -> None:
    """Print the data dictionary for an engine's QuickFIX session."""
    typer.echo(dictionary_xml(), nl=False)
