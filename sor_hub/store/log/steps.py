"""For each table, the statement that stores its share of some rows of the log.

A row of the log has each table's records as JSON somewhere in `data`, and `places` says where.
"""

from collections.abc import Collection
from typing import NamedTuple

from sqlalchemy import DateTime, Table
from sqlalchemy.dialects import postgresql

from sor_hub.store.tables import instances, measures, operations, trading

_DIALECT = postgresql.dialect()  # type: ignore[no-untyped-call]
AT = "timestamptz 'epoch' + {} * interval '1 microsecond'"
SPAN = "l.pair = {pair} AND l.batch BETWEEN {first} AND {last}"


class Records(NamedTuple):
    """A table whose rows are a batch's records."""

    table: Table
    # The columns that keep their first value when a row is written again. None if it never is.
    fixed: Collection[str] | None = ()
    skip: Collection[str] = ()  # The columns that the record lacks.

    @property
    def columns(self) -> list[str]:
        return [str(each.name) for each in self.table.columns if each.name not in self.skip]

    def sql(self) -> str:
        names, kinds, picks = self.columns, [], []
        for name in names:
            column_type = self.table.c[name].type
            is_time = isinstance(column_type, DateTime)
            kind = "bigint" if is_time else column_type.compile(_DIALECT).split()[0]
            kinds.append(f'"{name}" {kind}')
            picks.append((AT if is_time else "{}").format(f'r."{name}"'))
        key = [column.name for column in self.table.primary_key]
        if own_pair := "pair" in self.skip:
            names, picks = [*names, "pair"], [*picks, "l.pair"]
        insert = f"INSERT INTO {self.table.name} ({_listed(names)}) SELECT"
        source = (
            f"{', '.join(picks)} FROM commit_log AS l, "
            f"json_to_recordset({{rows}}) AS r({', '.join(kinds)}) WHERE {SPAN}"
        )
        if self.fixed is None:
            return f"{insert} {source}"
        # Only a record's last state is written, so most orders are never updated.
        same = ", ".join(f'r."{name}"' for name in key if not (own_pair and name == "pair"))
        sets = [
            f'"{name}" = excluded."{name}"' for name in names if name not in (*key, *self.fixed)
        ]
        return (
            f"{insert} DISTINCT ON ({same}) {source} ORDER BY {same}, l.batch DESC "
            f"ON CONFLICT ({_listed(key)}) DO UPDATE SET {', '.join(sets)}"
        )


# By the attribute of `Changes` that holds their records.
RECORDS = {
    "orders": Records(trading.orders, fixed=None),
    "attempts": Records(trading.attempts, ["pair"]),
    "slices": Records(trading.slices, ["venue", "quantity", "price", "mpid", "decided_at"]),
    "fills": Records(trading.fills, ["exec_id", "order_id"]),
    "breaks": Records(trading.breaks),
    "allocations": Records(trading.allocations),
    "venues": Records(operations.venue_status),
    "services": Records(operations.service_status),
    "kill_switches": Records(operations.kill_switches),
    "restrictions": Records(operations.restrictions),
    "positions": Records(measures.positions),
    "round_trips": Records(measures.round_trips),
    "lessons": Records(measures.lessons),
    "alerts": Records(
        operations.alerts,
        fixed=None,
        skip=["id", "mailed_at", "mail_error", "acknowledged_at", "acknowledged_by", "passed_at"],
    ),
}
NUMBERS = Records(instances.fix_sessions, skip=["pair"])
HISTORIES = Records(instances.session_histories)
ALL_RECORDS = (*RECORDS.values(), NUMBERS, HISTORIES)


def _listed(names: Collection[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)


def _place(table: str, index: int) -> str:
    return f"(l.places->'{table}'->>{index})::int"


def json_of(table: str) -> str:
    data = f"substring(l.data, {_place(table, 0)}, {_place(table, 1)})"
    return f"convert_from({data}, 'UTF8')::json"


def _two_blobs(table: str, first: str, second: str) -> str:
    """Raw bytes follow the table's JSON. Each row gives the start and lengths of its own."""
    start = f"{_place(table, 0)} + {_place(table, 1)} + r.start - 1"
    return (
        f"substring(l.data, {start}, r.{first}), substring(l.data, {start} + r.{first}, r.{second})"
    )


BLOBS = {"messages": ("received", "sent"), "journal": ("inputs", "outputs")}
STEPS = {str(each.table.name): each.sql() for each in ALL_RECORDS} | {
    "commands": f"""UPDATE commands
        SET result = r->>2, finished_at = {AT.format("(r->>3)::bigint")},
            state = CASE WHEN (r->>1)::boolean THEN 'applied' ELSE 'refused' END
        FROM commit_log AS l, json_array_elements({{rows}}) AS r
        WHERE id = (r->>0)::bigint AND {SPAN}""",
    "messages": f"""INSERT INTO messages
            (pair, peer, at, day, generation, first_out, last_out, received, sent)
        SELECT l.pair, peer, l.at, l.day, generation, first_out, last_out,
            {_two_blobs("messages", *BLOBS["messages"])}
        FROM commit_log AS l, json_to_recordset({{rows}}) AS r(peer text, generation int,
            first_out bigint, last_out bigint, start int, received int, sent int)
        WHERE {SPAN}""",
    "journal": f"""INSERT INTO journal (pair, batch, day, epoch, at, starts_core, inputs, outputs)
        SELECT l.pair, l.batch, l.day, l.epoch, l.at, starts_core,
            {_two_blobs("journal", *BLOBS["journal"])}
        FROM commit_log AS l, json_to_recordset({{rows}}) AS r(starts_core boolean, start int,
            inputs int, outputs int)
        WHERE {SPAN}""",
}
"""By table. `{rows}` is its JSON, and `{pair}`, `{first}` and `{last}` name the log's rows."""
