"""Moving rows of the log of which a table refuses some records.

Each table takes the rows that it will. The others go to `set_aside`, raw, with an alert, and their
tables get a copy in short ASCII if they will take that, for people to see. The round trips do not
grow with the number of refused rows in a batch.
"""

from collections.abc import Iterator, Mapping
from datetime import date
from typing import Any, NamedTuple

import msgspec
import psycopg
import structlog

from sor_hub.clock import now_us
from sor_hub.model.operations import Alert, AlertKind
from sor_hub.store.database import first_line
from sor_hub.store.log.entry import ENCODERS
from sor_hub.store.log.steps import BLOBS, SPAN, STEPS, json_of
from sor_hub.store.set_aside import ATTEMPT_COLUMNS, NAME_COLUMNS, digest
from sor_hub.store.tables import metadata

MAX_COPY_CHARACTERS = 200
MAX_ALERT_ROWS = 20

# The SQLSTATE classes that one row can cause: data, constraints, triggers and the routines that
# they call, and sizes.
_OF_ONE_ROW = ("09", "22", "23", "27", "2F", "38", "39", "44", "54", "P0")
_SET_ASIDE = b"""INSERT INTO set_aside
        (row_key, table_name, pair, day, attempt_id, names, cause, raw)
    SELECT r->>0, %(table)s, %(pair)s, %(day)s,
        (r->>1)::bigint, (r->>2)::text[], r->>4, decode(r->>3, 'base64')
    FROM json_array_elements(%(rows)s::json) AS r
    ON CONFLICT (row_key) DO UPDATE SET names = excluded.names, raw = excluded.raw
    RETURNING row_key, xmax = 0"""
_KEEP_UP = b"""UPDATE set_aside SET names = (r->>2)::text[], raw = decode(r->>3, 'base64')
    FROM json_array_elements(%(rows)s::json) AS r WHERE row_key = r->>0"""
# A DO block has no parameters and no result, so settings of the transaction stand in for them.
_GIVE = b"SELECT length(set_config('sor.rows', %s, true)), set_config('sor.states', %s, true)"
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

_PIECES = f"""SELECT batch, day, (places->%(table)s->>0)::int, (places->%(table)s->>1)::int, data
    FROM commit_log AS l WHERE {SPAN} AND places ? %(table)s ORDER BY batch"""
_HAS_ROWS_ASIDE = f"""SELECT FROM commit_log AS l, json_array_elements({{rows}}) AS r, set_aside
    WHERE {SPAN} AND attempt_id = (r->>'{{column}}')::bigint LIMIT 1"""
_OPERATIONS = """SELECT document::json->'alerts'->'email' FROM config_versions
    ORDER BY version DESC LIMIT 1"""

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


class Span(NamedTuple):
    """Some rows of the log."""

    pair: int
    first: int
    last: int


class _Piece(NamedTuple):
    """One table's share of one row of the log."""

    table: str
    sql: str
    batch: int
    day: date
    rows: list[bytes]  # Each as JSON.
    blobs: bytes

    def raw(self, row: bytes) -> bytes:
        """All that the row holds: its JSON and, on the next line, any bytes that go with it."""
        if self.table not in BLOBS:
            return row
        place = msgspec.json.decode(row)
        start, size = place["start"] - 1, sum(place[name] for name in BLOBS[self.table])
        return row + b"\n" + self.blobs[start : start + size]


class Salvage:
    """One move, within the caller's transaction."""

    def __init__(self, connection: psycopg.Connection[Any], span: Span) -> None:
        self._connection = connection
        self._span = span
        self._news: list[str] = []
        self._attempt_id: int | None = None

    def store(self, steps: Mapping[str, str]) -> None:
        self._connection.execute("SET CONSTRAINTS ALL IMMEDIATE")
        for table, sql in steps.items():
            whole = sql.format(rows=json_of(table), **self._span._asdict())
            if table == "fix_sessions":
                # These rows are never set aside, or a takeover could use a sequence number again.
                self._connection.execute(whole.encode())
            elif self._has_rows_aside(table) or self._refusal(whole):
                for piece in self._pieces(table, sql):
                    self._keep_up(piece)
                    self._sift(piece)
        if self._news:  # If even the alert is refused, the log file has it.
            rows = ENCODERS["alerts"].encode([self._alert()]).decode()
            self._refusal(self._for_rows(STEPS["alerts"], self._span.last, "%s::json"), rows)

    def _has_rows_aside(self, table: str) -> bool:
        if (column := ATTEMPT_COLUMNS.get(table)) is None:
            return False
        query = _HAS_ROWS_ASIDE.format(rows=json_of(table), column=column, **self._span._asdict())
        try:
            with self._connection.transaction():
                return bool(self._connection.execute(query.encode()).rowcount)
        except psycopg.DataError:
            return True

    def _pieces(self, table: str, sql: str) -> Iterator[_Piece]:
        query = _PIECES.format(**self._span._asdict()).encode()
        for batch, day, start, size, data in self._connection.execute(query, {"table": table}):
            end = start - 1 + size
            rows = msgspec.json.decode(data[start - 1 : end], type=list[msgspec.Raw])
            yield _Piece(table, sql, batch, day, list(map(bytes, rows)), data[end:])

    def _for_rows(self, sql: str, batch: int, rows: str) -> str:
        return sql.format(rows=rows, pair=self._span.pair, first=batch, last=batch)

    def _sift(self, piece: _Piece) -> None:
        causes = self._causes(piece, piece.rows)
        refused = {
            row: _plain(c) for row, c in zip(piece.rows, causes, strict=True) if c is not None
        }
        if not refused:
            return
        self._set_aside(piece, refused)
        copies = (msgspec.json.encode(_plain(msgspec.json.decode(row))) for row in refused)
        if plainer := [copy for copy in copies if copy not in refused]:
            self._causes(piece, plainer)

    def _causes(self, piece: _Piece, rows: list[bytes]) -> list[str | None]:
        """Store the rows that the table will take.

        Returns each row's error, or None if it is stored.
        """
        joined = (b"[%s]" % b",".join(rows)).decode()
        error = self._refusal(self._for_rows(piece.sql, piece.batch, "%s::json"), joined)
        if error is None or len(rows) == 1:
            return [first_line(error) if error else None] * len(rows)
        # The block skips a row only for a SQLSTATE that `refuses_a_row` has accepted, so it is run
        # again for each new one.
        states: list[str] = []
        step = self._for_rows(piece.sql, piece.batch, "json_build_array(sor_row)")
        while error is not None:
            if error.sqlstate in states:
                raise error
            states.append(error.sqlstate or "")
            self._connection.execute(_GIVE, (joined, ",".join(states)))
            error = self._refusal(_ONE_BY_ONE.format(step=step))
        ((causes,),) = self._connection.execute(_TAKE)
        return msgspec.json.decode(causes, type=list[str | None])

    def _refusal(self, sql: str, *values: str) -> psycopg.Error | None:
        """Run the statement, and undo it if a row is refused."""
        try:
            with self._connection.transaction():
                self._connection.execute(sql.encode(), values or None, prepare=False)
        except psycopg.Error as error:
            if not refuses_a_row(error):
                raise
            return error
        return None

    def _keep_up(self, piece: _Piece) -> None:
        """Update the rows that are set aside, which are read in place of their tables' rows."""
        if piece.table in ATTEMPT_COLUMNS:
            rows = [self._as_kept(piece, row) for row in piece.rows]
            self._connection.execute(_KEEP_UP, {"rows": msgspec.json.encode(rows).decode()})

    def _set_aside(self, piece: _Piece, refused: dict[bytes, str]) -> None:
        rows = {}
        for row, cause in refused.items():
            kept = self._as_kept(piece, row)
            rows[kept.key] = (*kept, cause)
        heading = {"table": piece.table, "pair": self._span.pair, "day": piece.day}
        values = heading | {"rows": msgspec.json.encode(list(rows.values())).decode()}
        for key, is_new in self._connection.execute(_SET_ASIDE, values):
            if is_new:
                _, attempt_id, _, _, cause = rows[key]
                if len(self._news) < MAX_ALERT_ROWS:
                    log.error("row set aside", table=piece.table, row_key=key, cause=cause)
                whose = "" if attempt_id is None else f" of order {attempt_id}"
                self._news.append(f"A row{whose} in {piece.table}, with row_key {key}: {cause}")
                self._attempt_id = self._attempt_id or attempt_id

    def _as_kept(self, piece: _Piece, encoded: bytes) -> _Kept:
        row, raw = msgspec.json.decode(encoded), piece.raw(encoded)
        columns = [column.name for column in metadata.tables[piece.table].primary_key]
        if not (isinstance(row, dict) and all(name in row for name in columns)):
            key = digest((piece.table, self._span.pair, piece.batch, encoded))
            return _Kept(key, None, "{}", raw)
        key = digest((piece.table, *(row[name] for name in columns)))
        names = ",".join(digest(row[name]) for name in NAME_COLUMNS if name in row)
        return _Kept(key, row.get(ATTEMPT_COLUMNS.get(piece.table)), f"{{{names}}}", raw)

    def _alert(self) -> Alert:
        lines = self._news[:MAX_ALERT_ROWS]
        if len(self._news) > len(lines):
            lines.append(f"And {len(self._news) - len(lines)} more.")
        (emails,) = self._connection.execute(_OPERATIONS).fetchone() or (None,)
        return Alert(
            self._span.pair,
            now_us(),
            AlertKind.UNSTORABLE_MESSAGE,
            "The database has refused a message's rows",
            "\n".join(lines) + "\n\nThey are kept whole in the table set_aside, and the hub has "
            "carried on. The panel, reports and billing lack them, or show a shortened copy.",
            tuple(emails or ()),
            attempt_id=self._attempt_id,
        )


def _plain(value: Any) -> Any:
    if isinstance(value, str):
        return value.encode("ascii", "backslashreplace").decode()[:MAX_COPY_CHARACTERS]
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    return [_plain(each) for each in value] if isinstance(value, list) else value
