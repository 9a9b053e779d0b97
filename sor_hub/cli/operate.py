"""Operators' commands: venues, services, sessions, breaks, slices and the kill switch."""

from pathlib import Path
from typing import Annotated, Any

import typer
from sqlalchemy import select

from control_panel.queries.current_config import CurrentConfig
from control_panel.queries.reading import MAX_PAGE_ROWS, reading
from control_panel.queries.status import read_sessions, read_vitals
from control_panel.queries.unanswered import list_unanswered
from sor_hub.cli.common import DEFAULT_DATA_DIR, DataDir, author, open_database
from sor_hub.cli.output import say_if_possible
from sor_hub.cli.tables import print_table
from sor_hub.model.errors import HubError
from sor_hub.model.numbers import decimal_text
from sor_hub.model.operations import CommandKind
from sor_hub.store.commands import issue_command
from sor_hub.store.tables.instances import fix_sessions

app = typer.Typer()

Reason = Annotated[str, typer.Option(help="Why. It goes into the audit trail.")]
Name = Annotated[str, typer.Argument(metavar="NAME")]
Peer = Annotated[
    str, typer.Argument(metavar="NAME", help="An upstream session, or venue:NAME for a venue's.")
]
BreakId = Annotated[str, typer.Argument(metavar="ID", help="ORDER/FILL, such as 1042/1.")]
Pair = Annotated[int | None, typer.Option(help="Only this pair (its lowest partition).")]


def _group(name: str, summary: str) -> typer.Typer:
    group = typer.Typer(no_args_is_help=True, help=summary)
    app.add_typer(group, name=name)
    return group


venue = _group("venue", "Reopen, force open or close a venue.")
service = _group("service", "Open or close a service (cross, leg_in or ping).")
session = _group("session", "See and administer FIX sessions.")
breaks = _group("break", "Close a manual break.")
slices = _group("slice", "List and settle the slices that a venue has not answered for.")
symbol = _group("symbol", "Halt a symbol, or lift a halt.")
kill_switch = _group("kill-switch", "Stop all trading, or one member's.")


def _issue(
    data_dir: Path, kind: CommandKind, target: str, action: str, reason: str, **options: Any
) -> None:
    if not target and kind is not CommandKind.KILL_SWITCH:
        raise HubError(f"no {kind} is named: the argument is empty")
    with open_database(data_dir) as engine:
        applied = issue_command(engine, kind, target, action, reason, author(), **options)
    say_if_possible(applied.text)


def _add_override(group: typer.Typer, kind: CommandKind, action: str, summary: str) -> None:
    @group.command(action.replace("_", "-"), help=summary)
    def override(name: Name, reason: Reason, data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
        _issue(data_dir, kind, name, action, reason)


def _add_session_action(action: str, summary: str) -> None:
    @session.command(action, help=summary)
    def administer(
        name: Peer, reason: Reason, pair: Pair = None, data_dir: DataDir = DEFAULT_DATA_DIR
    ) -> None:
        _issue(data_dir, CommandKind.SESSION, name, action, reason, pair=pair)


def _add_kill_switch_action(action: str, summary: str) -> None:
    @kill_switch.command(action, help=summary)
    def switch(
        reason: Reason,
        business_unit: Annotated[str | None, typer.Option(help="Only this member.")] = None,
        data_dir: DataDir = DEFAULT_DATA_DIR,
    ) -> None:
        # `find_slip` has rejected an empty name, which would mean the whole hub.
        _issue(data_dir, CommandKind.KILL_SWITCH, business_unit or "", action, reason)


@session.command("list")
def list_sessions(data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Show each session's state and sequence numbers, and why it is not logged on."""
    with open_database(data_dir) as engine:
        config = CurrentConfig(engine).get().config
        with reading(engine) as connection:
            vitals = read_vitals(connection)
            whys = {(it.name, it.pair): it.why for it in read_sessions(connection, config, vitals)}
            query = select(fix_sessions).order_by(fix_sessions.c.pair, fix_sessions.c.peer)
            rows = connection.execute(query).all()
    lines = []
    for row in rows:
        state = "logged on" if row.logged_on and row.pair in vitals.hot_pairs else "logged out"
        state = "disabled" if row.disabled else state
        why = whys.get((row.peer, row.pair))
        lines.append((row.peer, row.pair, state, row.next_in, row.next_out, row.address, why))
    print_table(("Session", "Pair", "State", "Next in", "Next out", "Address", "Why"), lines)


@session.command("set-sequence")
def set_sequence(
    name: Peer,
    reason: Reason,
    next_in: Annotated[int | None, typer.Option(help="The next number to expect.")] = None,
    next_out: Annotated[int | None, typer.Option(help="The next number to send.")] = None,
    pair: Pair = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
) -> None:
    """Set a session's next sequence numbers."""
    numbers = {"next_in": next_in, "next_out": next_out}
    _issue(data_dir, CommandKind.SESSION, name, "set_sequence", reason, pair=pair, **numbers)


@breaks.command("close")
def close_break(break_id: BreakId, reason: Reason, data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Close a break whose fill the venue's desk has undone."""
    _issue(data_dir, CommandKind.BREAK, break_id, "close", reason)


@breaks.command()
def stand(break_id: BreakId, reason: Reason, data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Close a break that the venue will not make. The trade stands, and is billed."""
    _issue(data_dir, CommandKind.BREAK, break_id, "stand", reason)


@slices.command("list")
def list_slices(data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Show the slices whose outcome is unknown, newest first."""
    with open_database(data_dir) as engine, reading(engine) as connection:
        page = list_unanswered(connection, limit=MAX_PAGE_ROWS)
    if not page.items:
        print("No slice is unanswered.")
        return
    names = ("id", "day", "venue", "business_unit", "side", "symbol")
    amounts = ("quantity", "price", "filled", "unknown")
    print_table(
        ("Slice", "Day", "Venue", "Member", "Side", "Symbol", *map(str.capitalize, amounts)),
        [
            (*(row[name] for name in names), *(decimal_text(row[name]) for name in amounts))
            for row in page.items
        ],
    )
    if page.next:
        print(f"These are the newest {MAX_PAGE_ROWS}. The panel has the rest.")


@slices.command()
def settle(
    slice_id: Annotated[
        str, typer.Argument(metavar="ID", help="Such as 1042S1, or its short form.")
    ],
    reason: Reason,
    quantity: Annotated[
        str | None, typer.Option(help="What traded that the venue has sent no fill for.")
    ] = None,
    price: Annotated[str | None, typer.Option(help="The price at which that traded.")] = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
) -> None:
    """End a slice on the word of the venue's desk. With no --quantity, nothing more traded."""
    _issue(data_dir, CommandKind.SLICE, slice_id, "settle", reason, quantity=quantity, price=price)


_add_override(venue, CommandKind.VENUE, "reopen", "Clear the shutoff, the count and any override.")
_add_override(venue, CommandKind.VENUE, "force_open", "No auto-shutoff until the day ends.")
_add_override(venue, CommandKind.VENUE, "close", "Send it no new slices until it is reopened.")
_add_override(service, CommandKind.SERVICE, "open", "Announce it open, whatever its venues do.")
_add_override(service, CommandKind.SERVICE, "close", "Announce it closed, and reject its orders.")
_add_override(service, CommandKind.SERVICE, "auto", "Let it follow its venues and the schedule.")
_add_override(symbol, CommandKind.SYMBOL, "halt", "Reject its orders and cancel its live slices.")
_add_override(symbol, CommandKind.SYMBOL, "lift", "Lift an operator's halt, or the market's.")
_add_session_action("reset", "Start both sequence numbers again at 1.")
_add_session_action("logout", "Log it out. It may log on again.")
_add_session_action("disable", "Log it out, and keep it out.")
_add_session_action("enable", "Let a disabled session log on.")
_add_kill_switch_action("engage", "Reject new orders and cancel live slices.")
_add_kill_switch_action("lift", "Take orders again.")
