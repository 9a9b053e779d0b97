"""`sor-hub config import-quickfix`."""

import sys

from sor_hub.cli.changes import File
from sor_hub.config.quickfix.convert import import_settings
from sor_hub.config.text import read_file


def import_quickfix(file: File) -> None:
    """Print the sessions of a QuickFIX settings file as TOML. Needs no database.

    Acceptors become sessions, and initiators venues. Comments list what was not carried over.
    """
    result = import_settings(read_file(file), str(file))
    print(result.toml(), end="")
    print(
        f"Read {file} (sessions: {len(result.sessions)}, venues: {len(result.venues)}, "
        f"left out: {len(result.left_out)}). The comments say what was not carried over.",
        file=sys.stderr,
    )
