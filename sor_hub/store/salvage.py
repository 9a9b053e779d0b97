"""Storing a batch of which the database refuses some rows.

In one transaction, each table takes the rows that it will. The others go to `set_aside`, raw, with
an alert, and their tables get a copy in short ASCII if they will take that, for people to see.

A batch must be stored well within a lease, so the round trips do not grow with the refused rows.
"""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any, NamedTuple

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

# The SQLSTATE classes that one row can cause: data, constraints, triggers and the routines that
# they call, and sizes.
_OF_ONE_ROW = ("09", "22", "23", "27", "2F", "38", "39", "44", "54", "P0")
_SET_ASIDE = b"""INSERT INTO set_aside
        (row_key, table_name, pair, day, attempt_id, names, cause, raw)
    SELECT r->>0, $2, $3, $4, (r->>1)::bigint, (r->>2)::text[], r->>4, decode(r->>3, 'base64')
    FROM json_array_elements($1::json) AS r
    ON CONFLICT (row_key) DO UPDATE SET names = excluded.names, raw = excluded.raw
    RETURNING row_key, xmax = 0"""
_KEEP_UP = b"""UPDATE set_aside SET names = (r->>2)::text[], raw = decode(r->>3, 'base64')
    FROM json_array_elements($1::json) AS r WHERE row_key = r->>0"""
# A DO block has no parameters and no result, so settings of the transaction stand in for them.
_GIVE = b"SELECT length(set_config('sor.rows', $1, true)), set_config('sor.states', $2, true)"
_ONE_BY_ONE = """DO $$ DECLARE sor_row json; sor_causes text[] := ARRAY[]::text[]; BEGIN
    FOR sor_row IN SELECT json_array_elements(current_setting('sor.rows')::json) LOOP
        BEGIN
            {step};
            sor_causes := array_append(sor_causes, NULL);
        EXCEPTION WHEN OTHERS OR assert_failure OR query_canceled THEN
            IF SQLSTATE <> ALL (string_to_array(current_setting('sor.states'), ',')) THEN
                RAISE;
            END IF;
            sor_causes := array_append(sor_causes, SQLERRM);
        END;
    END LOOP;
    PERFORM set_config('sor.causes', array_to_json(sor_causes)::text, true);
END $$"""
_TAKE = b"SELECT current_setting('sor.causes')"

Run = Callable[[bytes, Sequence[bytes | None], Sequence[int]], Awaitable[PGresult]]

log = structlog.get_logger()


def refuses_a_row(error: psycopg.Error) -> bool:
    """Whether the fault may be one row's, and not the database's."""
    # A trigger may raise any code that it likes.
    raised = error.diag.source_function == "exec_stmt_raise"
    return raised or (error.sqlstate or "")[:2] in _OF_ONE_ROW


class _Kept(NamedTuple):
    """A row as `set_aside` has it."""

    key: str
    attempt_id: int | None
    names: str  # an array of the digests that a look-up may use
    raw: bytes


class Salvage:
    """One try at storing one batch.

    `marked` has the ids of the orders with rows set aside, and this adds to it.
    """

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
                # These rows are never set aside, because nothing may be sent under sequence numbers
                # that are not stored.
                await self._store_piece(piece, piece.rows)
                continue
            await self._keep_up(piece)
            await self._sift(piece)
        if self._news:
            alert = alert_piece(self._alert())
            await self._causes(alert, alert.rows)  # if even this is refused, the log has it
        await self._run(b"COMMIT", (), ())

    async def _sift(self, piece: Piece) -> None:
        causes = await self._causes(piece, piece.rows)
        refused = {
            row: _plain(c) for row, c in zip(piece.rows, causes, strict=True) if c is not None
        }
        if not refused:
            return
        await self._set_aside(piece, refused)
        copies = (msgspec.json.encode(_plain(msgspec.json.decode(row))) for row in refused)
        if plainer := [copy for copy in copies if copy not in refused]:
            await self._causes(piece, plainer)

    async def _causes(self, piece: Piece, rows: list[bytes]) -> list[str | None]:
        """Store the rows that the table will take.

        Returns each row's error, or None if it is stored.
        """
        error = await self._refusal(lambda: self._store_piece(piece, rows))
        if error is None or len(rows) == 1:
            return [first_line(error) if error else None] * len(rows)
        # Such a piece has only about one row for each peer, so halving finds the fault quickly.
        if piece.blobs:
            half = len(rows) // 2
            return await self._causes(piece, rows[:half]) + await self._causes(piece, rows[half:])
        # The block skips a row only for a SQLSTATE that `refuses_a_row` has accepted, so it is run
        # again for each new one.
        states: list[str] = []
        block = _ONE_BY_ONE.format(step=self._statement.step(piece, "json_build_array(sor_row)"))
        while error is not None:
            if error.sqlstate in states:
                raise error
            states.append(error.sqlstate or "")
            await self._run(_GIVE, (b"[%s]" % b",".join(rows), ",".join(states).encode()), ())
            error = await self._refusal(lambda: self._run(block.encode(), (), ()))
        result = await self._run(_TAKE, (), ())
        return msgspec.json.decode(result.get_value(0, 0) or b"", type=list[str | None])

    async def _refusal(self, store: Callable[[], Awaitable[object]]) -> psycopg.Error | None:
        """Call `store`, and undo it if a row is refused."""
        refusal = None
        await self._run(b"SAVEPOINT piece", (), ())
        try:
            await store()
        except psycopg.Error as error:
            if not refuses_a_row(error):
                raise
            refusal = error
            await self._run(b"ROLLBACK TO piece", (), ())
        await self._run(b"RELEASE piece", (), ())
        return refusal

    async def _store_piece(self, piece: Piece | None, rows: list[bytes]) -> None:
        await self._run(*self._statement.only(piece, rows, self._lease, self._number))

    async def _keep_up(self, piece: Piece) -> None:
        """Update the rows that are set aside, which are read in place of their tables' rows."""
        if self._marked and piece.table in ATTEMPT_COLUMNS:
            rows = (self._as_kept(piece, row) for row in piece.rows)
            if marked := [row for row in rows if row.attempt_id in self._marked]:
                await self._run(_KEEP_UP, (msgspec.json.encode(marked),), ())

    async def _set_aside(self, piece: Piece, refused: dict[bytes, str]) -> None:
        rows = {}
        for row, cause in refused.items():
            kept = self._as_kept(piece, row)
            rows[kept.key] = (*kept, cause)
            if kept.attempt_id is not None:
                self._marked.add(kept.attempt_id)
        heading = (piece.table, self._lease.pair, self._statement.day)
        values = [msgspec.json.encode(list(rows.values())), *(str(v).encode() for v in heading)]
        result = await self._run(_SET_ASIDE, values, ())
        for index in range(result.ntuples):
            if result.get_value(index, 1) == b"t":
                key, attempt_id, _, _, cause = rows[(result.get_value(index, 0) or b"").decode()]
                if len(self._news) < MAX_ALERT_ROWS:
                    log.error("row set aside", table=piece.table, row_key=key, cause=cause)
                whose = "" if attempt_id is None else f" of order {attempt_id}"
                self._news.append(f"A row{whose} in {piece.table}, with row_key {key}: {cause}")
                self._attempt_id = self._attempt_id or attempt_id

    def _as_kept(self, piece: Piece, encoded: bytes) -> _Kept:
        row, raw = msgspec.json.decode(encoded), piece.raw(encoded)
        columns = [column.name for column in metadata.tables[piece.table].primary_key]
        if not (isinstance(row, dict) and all(name in row for name in columns)):
            key = digest((piece.table, self._lease.pair, self._number, encoded))
            return _Kept(key, None, "{}", raw)
        key = digest((piece.table, *(row[name] for name in columns)))
        names = ",".join(digest(row[name]) for name in NAME_COLUMNS if name in row)
        return _Kept(key, row.get(ATTEMPT_COLUMNS.get(piece.table)), f"{{{names}}}", raw)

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
