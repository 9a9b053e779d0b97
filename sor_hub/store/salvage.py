"""Storing a batch of which the database refuses some rows.

In one transaction, each table takes the rows that it will. The others go to `set_aside`, raw, with
an alert, and their tables get a copy in short ASCII if they will take that, for people to see.
"""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import msgspec
import psycopg
import structlog
from psycopg.errors import DivisionByZero
from psycopg.pq.abc import PGresult

from sor_hub.model.operations import Alert, AlertKind
from sor_hub.store.database import first_line
from sor_hub.store.lease import Lease, LeaseLost
from sor_hub.store.set_aside import ATTEMPT_COLUMNS, NAME_COLUMNS, digest
from sor_hub.store.statement import Piece, Statement, alert_piece
from sor_hub.store.tables import metadata

MAX_COPY_CHARACTERS = 200
MAX_ALERT_ROWS = 20

# SQLSTATE classes: data, constraints, triggers and the routines that they call, and sizes.
_OF_ONE_ROW = ("09", "22", "23", "27", "2F", "38", "39", "44", "54", "P0")
_SET_ASIDE = b"""INSERT INTO set_aside
        (row_key, table_name, pair, day, attempt_id, names, cause, raw)
    VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
    ON CONFLICT (row_key) DO UPDATE SET names = excluded.names, raw = excluded.raw
    RETURNING xmax = 0"""
_KEEP_UP = b"UPDATE set_aside SET names = $2, raw = $3 WHERE row_key = $1"

Run = Callable[[bytes, Sequence[bytes | None], Sequence[int]], Awaitable[PGresult]]

log = structlog.get_logger()


def refuses_a_row(error: psycopg.Error) -> bool:
    """Whether the fault may be one row's, and not the database's."""
    # A trigger may raise any code that it likes.
    raised = error.diag.source_function == "exec_stmt_raise"
    return raised or (error.sqlstate or "")[:2] in _OF_ONE_ROW


class Salvage:
    """One try at one batch. `marked` is the attempts with rows set aside, and is added to."""

    def __init__(
        self, run: Run, statement: Statement, lease: Lease, number: int, marked: set[int]
    ) -> None:
        self._run = run
        self._statement = statement
        self._lease = lease
        self._number = number
        self._marked = marked
        self._news: list[str] = []
        self._attempt_id: int | None = None

    async def store(self) -> None:
        await self._run(b"BEGIN", (), ())
        await self._run(b"SET CONSTRAINTS ALL IMMEDIATE", (), ())
        try:
            await self._store_piece(None, [])
        except DivisionByZero:
            await self._run(b"ROLLBACK", (), ())
            raise LeaseLost("another instance has taken over") from None
        for piece in self._statement.pieces():
            if piece.table == "fix_sessions":
                # Nothing may be sent under numbers that are not stored.
                await self._store_piece(piece, piece.rows)
                continue
            await self._keep_up(piece)
            await self._sift(piece, piece.rows)
        if self._news:
            alert = alert_piece(self._alert())
            await self._refusal(alert, alert.rows)  # if even this is refused, the log has it
        await self._run(b"COMMIT", (), ())

    async def _sift(self, piece: Piece, rows: list[bytes]) -> None:
        cause = await self._refusal(piece, rows)
        if cause is None:
            return
        if len(rows) > 1:
            await self._sift(piece, rows[: len(rows) // 2])
            await self._sift(piece, rows[len(rows) // 2 :])
            return
        await self._set_aside(piece, rows[0], cause)
        plain = msgspec.json.encode(_plain(msgspec.json.decode(rows[0])))
        if plain != rows[0]:
            await self._refusal(piece, [plain])

    async def _refusal(self, piece: Piece, rows: list[bytes]) -> str | None:
        """Store the rows, or else return why not."""
        cause = None
        await self._run(b"SAVEPOINT piece", (), ())
        try:
            await self._store_piece(piece, rows)
        except psycopg.Error as error:
            if not refuses_a_row(error):
                raise
            cause = _plain(first_line(error))
            await self._run(b"ROLLBACK TO piece", (), ())
        await self._run(b"RELEASE piece", (), ())
        return cause

    async def _store_piece(self, piece: Piece | None, rows: list[bytes]) -> None:
        await self._run(*self._statement.only(piece, rows, self._lease, self._number))

    async def _keep_up(self, piece: Piece) -> None:
        """A row that is set aside is read from there, even if its table takes a later version."""
        for raw in piece.rows if piece.table in ATTEMPT_COLUMNS else ():
            key, attempt_id, names = self._identify(piece, raw)
            if attempt_id in self._marked:
                await self._run(_KEEP_UP, (key.encode(), names, raw), (0, 0, 1))

    async def _set_aside(self, piece: Piece, row: bytes, cause: str) -> None:
        key, attempt_id, names = self._identify(piece, row)
        if attempt_id is not None:
            self._marked.add(attempt_id)
        heading = (key, piece.table, self._lease.pair, self._statement.day, attempt_id)
        texts = [None if each is None else str(each).encode() for each in heading]
        values = [*texts, names, cause.encode(), piece.raw(row)]
        result = await self._run(_SET_ASIDE, values, [0] * 7 + [1])
        if result.get_value(0, 0) == b"t":
            log.error("row set aside", table=piece.table, row_key=key, cause=cause)
            whose = "" if attempt_id is None else f" of order {attempt_id}"
            self._news.append(f"A row{whose} in {piece.table}, with row_key {key}: {cause}")
            self._attempt_id = self._attempt_id or attempt_id

    def _identify(self, piece: Piece, raw: bytes) -> tuple[str, int | None, bytes]:
        """The row's key in `set_aside`, its attempt, and the names that a look-up may use."""
        row = msgspec.json.decode(raw)
        columns = [column.name for column in metadata.tables[piece.table].primary_key]
        if not (isinstance(row, dict) and all(name in row for name in columns)):
            return digest((piece.table, self._lease.pair, self._number, raw)), None, b"{}"
        key = digest((piece.table, *(row[name] for name in columns)))
        names = ",".join(digest(row[name]) for name in NAME_COLUMNS if name in row)
        return key, row.get(ATTEMPT_COLUMNS.get(piece.table)), f"{{{names}}}".encode()

    def _alert(self) -> Alert:
        lines = self._news[:MAX_ALERT_ROWS]
        if len(self._news) > len(lines):
            lines.append(f"And {len(self._news) - len(lines)} more.")
        return Alert(
            self._lease.pair,
            self._statement.at_us,
            AlertKind.UNSTORABLE_MESSAGE,
            "The database has refused a message's rows",
            "\n".join(lines) + "\n\nThey are kept whole in the table set_aside, and the hub has "
            "carried on. The panel, reports and billing lack them, or show a shortened copy.",
            self._statement.recipients,
            attempt_id=self._attempt_id,
        )


def _plain(value: Any) -> Any:
    if isinstance(value, str):
        return value.encode("ascii", "backslashreplace").decode()[:MAX_COPY_CHARACTERS]
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    return [_plain(each) for each in value] if isinstance(value, list) else value
