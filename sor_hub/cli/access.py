"""`sor-hub user` and `sor-hub token`."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from sqlalchemy import Table

from control_panel.access import accounts
from control_panel.access.accounts import Role
from sor_hub.cli.common import DEFAULT_DATA_DIR, DataDir, author, open_database
from sor_hub.cli.tables import print_table
from sor_hub.store.tables.access import tokens, users

app = typer.Typer()
user = typer.Typer(no_args_is_help=True, help="Manage the people who sign in to the panel.")
token = typer.Typer(no_args_is_help=True, help="Manage API tokens.")
app.add_typer(user, name="user")
app.add_typer(token, name="token")

Name = Annotated[str, typer.Argument(metavar="NAME")]
RoleOption = Annotated[Role, typer.Option(help="What it may do.")]


def _read_password() -> str:
    if sys.stdin.isatty():
        return str(typer.prompt("Password", hide_input=True, confirmation_prompt=True))
    return sys.stdin.readline().rstrip("\r\n")


def _list(data_dir: Path, table: Table) -> None:
    with open_database(data_dir) as engine:
        rows = accounts.listing(engine, table)
    lines = ((row["name"], row["role"], row["created_at"].date()) for row in rows)
    print_table(("Name", "Role", "Added"), lines)


@user.command("add")
def add_user(name: Name, role: RoleOption, data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Add a user. The password is asked for, or read from standard input."""
    with open_database(data_dir) as engine:
        accounts.add_user(engine, name, role, _read_password(), author())
    print(f"Added {name.lower()} as {role}")


@user.command("list")
def list_users(data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """List the users."""
    _list(data_dir, users)


@user.command("set-password")
def set_password(name: Name, data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Set a user's password, and sign the user out everywhere."""
    with open_database(data_dir) as engine:
        accounts.set_password(engine, name, _read_password(), author())
    print(f"Set the password of {name}")


@user.command("set-role")
def set_role(name: Name, role: RoleOption, data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Change a user's role, with effect at once."""
    with open_database(data_dir) as engine:
        accounts.set_role(engine, name, role, author())
    print(f"The role of {name} is now {role}")


@user.command("remove")
def remove_user(name: Name, data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Remove a user, with effect at once."""
    with open_database(data_dir) as engine:
        accounts.remove(engine, users, name, author())
    print(f"Removed {name}")


@token.command("add")
def add_token(name: Name, role: RoleOption, data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Make a token and print it. It cannot be shown again."""
    with open_database(data_dir) as engine:
        print(accounts.add_token(engine, name, role, author()))


@token.command("list")
def list_tokens(data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """List the tokens, by name."""
    _list(data_dir, tokens)


@token.command("remove")
def remove_token(name: Name, data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Revoke a token, with effect at once."""
    with open_database(data_dir) as engine:
        accounts.remove(engine, tokens, name, author())
    print(f"Removed {name}")
