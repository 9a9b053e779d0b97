"""Operators' commands, from the requester's side: write one, wait for it, or take it back."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any

from sqlalchemy import Connection, Engine, Row, func, insert, select, update

from sor_hub.model.errors import HubError
from sor_hub.model.ids import typed_id
from sor_hub.model.numbers import decimal_text, parse_decimal
from sor_hub.model.operations import CommandKind
from sor_hub.model.wire import MAX_SEQUENCE_NUMBER
from sor_hub.store.closures import CLOSURES, NEVER, end_lapsed_terms, spread_closures
from sor_hub.store.database import at_once
from sor_hub.store.log.follow import store_results
from sor_hub.store.tables.instances import fix_sessions, instances, leases
from sor_hub.store.tables.operations import audit, commands
from sor_hub.store.threads import DATABASE_DOWN

MAX_TEXT_CHARS = 500
SEEN_WITHIN = timedelta(seconds=3)
_POLL_S = 0.03
_WAITS = "no hot instance, so it waits, and is applied before that pair takes an order"
_NOT_TOLD = "no hot instance, so it was not told"
_REPEAT = ": repeat this when it is hot"
_Row = Row[*tuple[Any, ...]]

ACTIONS = {
    CommandKind.VENUE: ("reopen", "force_open", "close"),
    CommandKind.SERVICE: ("open", "close", "auto"),
    CommandKind.BREAK: ("close", "stand"),
    CommandKind.KILL_SWITCH: ("engage", "lift"),
    CommandKind.SESSION: ("set_sequence", "reset", "logout", "disable", "enable"),
    CommandKind.SLICE: ("settle",),
    CommandKind.SYMBOL: ("halt", "lift"),
}

# A session, break or slice belongs to some pairs only, and the others reject a command about it.
_ONE_PAIR_IS_ENOUGH = (CommandKind.SESSION, CommandKind.BREAK, CommandKind.SLICE)
_NUMBERS = ("next_in", "next_out", "quantity", "price")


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
    waiting: tuple[int, ...]  # pairs with no hot instance, which get it when they take over
    not_told: tuple[int, ...]  # Pairs with no hot instance that will not get it later.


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
    quantity: str | None = None,
    price: str | None = None,
    pair: int | None = None,
    timeout_s: float = 5,
) -> Applied:
    """Have every hot pair, or only `pair`, carry a command out. Raises unless it was applied.

    A closure that one pair has applied waits for the others: see `sor_hub.store.closures`.
    """
    if kind == CommandKind.SLICE:
        target = typed_id(target)
    order = {
        "kind": CommandKind(kind),
        "target": _storable(target, "the name"),
        "action": action,
        "reason": _storable(" ".join(reason.split()), "the reason"),
        "author": author,
        "next_in": next_in,
        "next_out": next_out,
        "quantity": _amount(quantity, "the quantity"),
        "price": _amount(price, "the price"),
    }
    _check(order, pair)
    with engine.connect() as connection:
        reached, missed = _recipients(connection, order, pair)
        request = _Request(engine, order, _write(connection, order, reached, timeout_s))
        with _in_doubt(timeout_s):  # A commit whose answer is lost may have gone through.
            connection.commit()
    with _in_doubt(timeout_s):
        try:
            request.wait(timeout_s)
        finally:
            request.withdraw()
        # One that was taken can no longer be withdrawn, and its batch is about to commit.
        request.wait(timeout_s)
    return request.conclude(missed)


@contextmanager
def _in_doubt(timeout_s: float) -> Iterator[None]:
    try:
        yield
    except DATABASE_DOWN as error:
        raise CommandTimedOut(
            "the database went away after the command was written: check its effect before "
            f"retrying. Unless a pair has taken it, it expires after {timeout_s:g} s"
        ) from error


def _storable(text: str, what: str) -> str:
    if len(text) > MAX_TEXT_CHARS:
        raise InvalidCommand(f"{what} is longer than {MAX_TEXT_CHARS} characters")
    if any(char < " " or "\ud800" <= char <= "\udfff" for char in text):
        raise InvalidCommand(f"{what} holds a character that is not text")
    return text


def _amount(text: str | None, what: str) -> Decimal | None:
    if text is None:
        return None
    try:
        amount = parse_decimal(text)
    except ValueError as error:
        raise InvalidCommand(f"{what}: {error}") from error
    if amount <= 0:
        raise InvalidCommand(f"{what} must be above zero: if nothing more traded, leave it out")
    return amount


def _check(order: dict[str, Any], pair: int | None) -> None:
    allowed = ACTIONS[order["kind"]]
    if order["action"] not in allowed:
        raise InvalidCommand(f"the action must be one of: {', '.join(allowed)}")
    if pair is not None and order["kind"] in CLOSURES:
        raise InvalidCommand("this command is for every pair, and cannot name one")
    if not order["reason"]:
        raise InvalidCommand("a reason is required: it goes into the audit trail")
    numbers = [n for n in (order["next_in"], order["next_out"]) if n is not None]
    if order["action"] == "set_sequence" and not numbers:
        raise InvalidCommand("give the next incoming number, the next outgoing number, or both")
    if order["action"] != "set_sequence" and numbers:
        raise InvalidCommand("sequence numbers go only with set_sequence")
    if not all(1 <= number <= MAX_SEQUENCE_NUMBER for number in numbers):
        raise InvalidCommand(f"a sequence number is from 1 to {MAX_SEQUENCE_NUMBER}")
    if order["action"] != "settle" and (order["quantity"] or order["price"]):
        raise InvalidCommand("a quantity and a price go only with settle")
    if (order["quantity"] is None) != (order["price"] is None):
        raise InvalidCommand("give both the quantity and the price of what traded, or neither")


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
) -> datetime:
    """Returns the time that the request's rows share."""
    expires_at = func.clock_timestamp() + timedelta(seconds=timeout_s)
    rows = [order | {"pair": pair, "expires_at": expires_at} for pair in pairs]
    ids = list(connection.scalars(insert(commands).values(rows).returning(commands.c.id)))
    numbers = ", ".join(f"{n} {decimal_text(Decimal(order[n]))}" for n in _NUMBERS if order[n])
    entry = insert(audit).values(
        author=order["author"],
        action=f"{order['kind']}.{order['action']}",
        target=order["target"],
        detail=f"{order['reason']} ({numbers})" if numbers else order["reason"],
        command_id=min(ids),
    )
    created_at: datetime = connection.execute(entry.returning(audit.c.at)).scalar_one()
    return created_at


class _Request:
    """A command that has been written, and how far each pair has got with it."""

    def __init__(self, engine: Engine, order: dict[str, Any], created_at: datetime) -> None:
        self._engine = engine
        self._kind: CommandKind = order["kind"]
        self._is_closure = CLOSURES.get(self._kind) == order["action"]
        self._created_at = created_at
        self._same_target = (commands.c.kind == self._kind) & (commands.c.target == order["target"])
        self._own = self._same_target & (commands.c.created_at == created_at)
        self._rows: dict[int, _Row] = {}
        self._spread = False
        self._down: set[int] = set()  # the pairs that will find it when they take over
        # The pairs whose waiting closure this command has withdrawn.
        self._relieved: set[int] = set()

    def wait(self, timeout_s: float) -> None:
        deadline = time.monotonic() + timeout_s
        while True:
            if self._pairs("taken"):
                store_results(self._engine)
            with at_once(self._engine) as connection:
                self._look(connection)
            if self._pairs("pending", "taken") <= self._down or time.monotonic() >= deadline:
                return
            time.sleep(_POLL_S)

    def withdraw(self) -> None:
        with at_once(self._engine) as connection:
            connection.execute(
                update(commands)
                .where(self._own, commands.c.state == "pending", commands.c.expires_at < NEVER)
                .values(state="withdrawn", finished_at=func.now())
            )

    def conclude(self, missed: list[int]) -> Applied:
        applied = self._pairs("applied")
        waiting = self._pairs("pending", "taken") & self._down
        not_told = [pair for pair in missed if pair not in self._rows]
        rows = [row for pair, row in self._rows.items() if pair not in waiting]
        if applied and self._kind in _ONE_PAIR_IS_ENOUGH:
            rows = [row for row in rows if row.state != "refused"]
        parts = {row.pair: _in_words(row) for row in rows}
        parts |= dict.fromkeys(waiting, _WAITS)
        parts |= dict.fromkeys(not_told, _NOT_TOLD + (_REPEAT if applied else ""))
        for pair in (self._relieved & parts.keys()) - applied:
            parts[pair] += f" (the {CLOSURES[self._kind]} that waited for it is withdrawn)"
        text = "; ".join(
            f"pair {pair}: {part}" if len(parts) > 1 else part
            for pair, part in sorted(parts.items())
        )
        states = {row.state for row in rows}
        if states & {"pending", "withdrawn", "taken"}:
            raise CommandTimedOut(text)
        if "refused" in states:
            raise CommandRefused(text)
        return Applied(tuple(sorted(applied)), text, tuple(sorted(waiting)), tuple(not_told))

    def _look(self, connection: Connection) -> None:
        self._read(connection)
        if self._kind in CLOSURES and not self._spread and self._pairs("applied"):
            spread_closures(connection)
            self._spread = True
            self._read(connection)
            if not self._is_closure:
                self._relieved = self._read_relieved(connection)
        awaited = self._pairs("pending", "taken") - self._down
        if awaited and self._is_closure and self._spread:
            self._down |= end_lapsed_terms(connection, awaited)

    def _read_relieved(self, connection: Connection) -> set[int]:
        query = select(commands.c.pair).where(
            self._same_target,
            commands.c.state == "withdrawn",
            commands.c.expires_at == NEVER,
            commands.c.finished_at > self._created_at,
        )
        return set(connection.scalars(query))

    def _read(self, connection: Connection) -> None:
        rows = connection.execute(select(commands).where(self._own).order_by(commands.c.id))
        self._rows = {row.pair: row for row in rows}

    def _pairs(self, *states: str) -> set[int]:
        return {pair for pair, row in self._rows.items() if row.state in states}


def _in_words(row: _Row) -> str:
    if row.state == "pending" and row.expires_at == NEVER:
        return "the hub has not taken the command, and may still be trading: it waits until it does"
    if row.state in ("pending", "withdrawn"):
        return "the hub did not take the command in time; it was withdrawn, and will not fire later"
    if row.state == "taken":
        return "the hub took the command but has not confirmed it: check its effect before retrying"
    return str(row.result or row.state)
