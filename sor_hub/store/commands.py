"""Operators' commands, from the requester's side: write one, wait for it, or take it back."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from sqlalchemy import Connection, Engine, Row, func, insert, select, update
from sqlalchemy.exc import OperationalError

from sor_hub.model.errors import HubError
from sor_hub.model.operations import CommandKind
from sor_hub.model.wire import MAX_SEQUENCE_NUMBER
from sor_hub.store.tables.instances import fix_sessions, instances, leases
from sor_hub.store.tables.operations import audit, commands

MAX_TEXT_CHARS = 500
SEEN_WITHIN = timedelta(seconds=3)
_POLL_S = 0.03

ACTIONS = {
    CommandKind.VENUE: ("reopen", "force_open", "close"),
    CommandKind.SERVICE: ("open", "close", "auto"),
    CommandKind.BREAK: ("close",),
    CommandKind.KILL_SWITCH: ("engage", "lift"),
    CommandKind.SESSION: ("set_sequence", "reset", "logout", "disable", "enable"),
}

# A session or a break belongs to some pairs only, and the others refuse a command about it.
_ONE_PAIR_IS_ENOUGH = (CommandKind.SESSION, CommandKind.BREAK)


class InvalidCommand(HubError):
    """The command was not written."""


class NoHotInstance(HubError):
    """Nobody could carry the command out, so it was not written."""


class CommandRefused(HubError):
    """The hub said no."""


class CommandTimedOut(HubError):
    """The hub gave no result in time."""


@dataclass(frozen=True)
class Applied:
    pairs: tuple[int, ...]
    text: str


def hot_pairs(connection: Connection) -> list[int]:
    """The pairs that hold a live lease and whose hot instance has just been seen."""
    query = (
        select(leases.c.pair)
        .join(instances, instances.c.pair == leases.c.pair)
        .where(~leases.c.released, leases.c.expires_at > func.clock_timestamp())
        .where(instances.c.role == "hot")
        .where(instances.c.seen_at > func.clock_timestamp() - SEEN_WITHIN)
    )
    return sorted(set(connection.scalars(query)))


def issue_command(
    engine: Engine,
    kind: CommandKind,
    target: str,
    action: str,
    reason: str,
    author: str,
    *,
    next_in: int | None = None,
    next_out: int | None = None,
    pair: int | None = None,
    timeout_s: float = 5,
) -> Applied:
    """Have every hot pair, or only `pair`, carry a command out. Raises unless it was applied."""
    order = {
        "kind": CommandKind(kind),
        "target": _storable(target, "the name"),
        "action": action,
        "reason": _storable(" ".join(reason.split()), "the reason"),
        "author": author,
        "next_in": next_in,
        "next_out": next_out,
    }
    _check(order)
    with engine.begin() as connection:
        reached, missed = _recipients(connection, order, pair)
        ids = _write(connection, order, reached, timeout_s)
    try:
        try:
            _wait(engine, ids, timeout_s)
        finally:
            _withdraw(engine, ids)
        # One that was taken can no longer be withdrawn, and its batch is about to commit.
        rows = _wait(engine, ids, timeout_s)
    except OperationalError as error:
        raise CommandTimedOut(
            "the database went away after the command was written: check its effect before "
            f"retrying. It expires {timeout_s:g} s after it was issued"
        ) from error
    return _conclude(CommandKind(kind), rows, missed)


def _storable(text: str, what: str) -> str:
    if len(text) > MAX_TEXT_CHARS:
        raise InvalidCommand(f"{what} is longer than {MAX_TEXT_CHARS} characters")
    if any(char < " " or "\ud800" <= char <= "\udfff" for char in text):
        raise InvalidCommand(f"{what} holds a character that is not text")
    return text


def _check(order: dict[str, Any]) -> None:
    allowed = ACTIONS[order["kind"]]
    if order["action"] not in allowed:
        raise InvalidCommand(f"the action must be one of: {', '.join(allowed)}")
    if not order["reason"]:
        raise InvalidCommand("a reason is required: it goes into the audit trail")
    numbers = [n for n in (order["next_in"], order["next_out"]) if n is not None]
    if order["action"] == "set_sequence" and not numbers:
        raise InvalidCommand("give the next incoming number, the next outgoing number, or both")
    if order["action"] != "set_sequence" and numbers:
        raise InvalidCommand("sequence numbers go only with set_sequence")
    if not all(1 <= number <= MAX_SEQUENCE_NUMBER for number in numbers):
        raise InvalidCommand(f"a sequence number is from 1 to {MAX_SEQUENCE_NUMBER}")


def _recipients(
    connection: Connection, order: dict[str, Any], only: int | None
) -> tuple[list[int], list[int]]:
    """The pairs that get the command, and those that should but have no hot instance."""
    hot = [pair for pair in hot_pairs(connection) if only in (None, pair)]
    if not hot:
        whose = "there is" if only is None else f"pair {only} has"
        raise NoHotInstance(
            f"{whose} no hot instance, so nothing was changed, and nothing will change later"
        )
    if only is not None:
        return hot, []
    wanted = set(connection.scalars(select(leases.c.pair)))
    if order["kind"] == CommandKind.SESSION:
        holders = select(fix_sessions.c.pair).where(fix_sessions.c.peer == order["target"])
        wanted &= set(connection.scalars(holders))
        if order["action"] == "set_sequence" and len(wanted) > 1:
            names = ", ".join(map(str, sorted(wanted)))
            raise InvalidCommand(f"pairs {names} each number this session: say which pair")
    return hot, sorted(wanted.difference(hot))


def _write(
    connection: Connection, order: dict[str, Any], pairs: list[int], timeout_s: float
) -> list[int]:
    expires_at = func.clock_timestamp() + timedelta(seconds=timeout_s)
    rows = [order | {"pair": pair, "expires_at": expires_at} for pair in pairs]
    ids = list(connection.scalars(insert(commands).values(rows).returning(commands.c.id)))
    numbers = ", ".join(f"{name} {order[name]}" for name in ("next_in", "next_out") if order[name])
    connection.execute(
        insert(audit).values(
            author=order["author"],
            action=f"{order['kind']}.{order['action']}",
            target=order["target"],
            detail=f"{order['reason']} ({numbers})" if numbers else order["reason"],
            command_id=min(ids),
        )
    )
    return ids


def _wait(engine: Engine, ids: list[int], timeout_s: float) -> Sequence[Row[*tuple[Any, ...]]]:
    deadline = time.monotonic() + timeout_s
    query = select(commands).where(commands.c.id.in_(ids)).order_by(commands.c.pair)
    while True:
        with engine.connect() as connection:
            rows = connection.execute(query).all()
        settled = all(row.state not in ("pending", "taken") for row in rows)
        if settled or time.monotonic() >= deadline:
            return rows
        time.sleep(_POLL_S)


def _withdraw(engine: Engine, ids: list[int]) -> None:
    with engine.begin() as connection:
        connection.execute(
            update(commands)
            .where(commands.c.id.in_(ids), commands.c.state == "pending")
            .values(state="withdrawn", finished_at=func.now())
        )


def _conclude(
    kind: CommandKind, rows: Sequence[Row[*tuple[Any, ...]]], missed: list[int]
) -> Applied:
    applied = tuple(row.pair for row in rows if row.state == "applied")
    if applied and kind in _ONE_PAIR_IS_ENOUGH:
        rows = [row for row in rows if row.state != "refused"]
    several = len(rows) + len(missed) > 1
    parts = [(f"pair {row.pair}: " if several else "") + _in_words(row) for row in rows]
    parts += [f"pair {pair}: no hot instance, so it was not told" for pair in missed]
    text = "; ".join(parts)
    states = {row.state for row in rows}
    if states & {"withdrawn", "taken"}:
        raise CommandTimedOut(text)
    if "refused" in states:
        raise CommandRefused(text)
    return Applied(applied, text)


def _in_words(row: Row[*tuple[Any, ...]]) -> str:
    if row.state == "withdrawn":
        return "the hub did not take the command in time; it was withdrawn, and will not fire later"
    if row.state == "taken":
        return "the hub took the command but has not confirmed it: check its effect before retrying"
    return str(row.result or row.state)
