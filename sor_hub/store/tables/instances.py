"""What a pair needs to carry on: leases, ids, sequence numbers, messages and the journal."""

from sqlalchemy import (
    ARRAY,
    JSON,
    BigInteger,
    Boolean,
    Column,
    Date,
    Index,
    Integer,
    LargeBinary,
    Table,
    Text,
    func,
)
from sqlalchemy.dialects.postgresql import JSONB

from sor_hub.store.tables.base import Moment, daily_table, key, metadata, required

# One row, made by the first migration.
installation = Table(
    "installation",
    metadata,
    key("id", Integer),
    required("seed", LargeBinary),  # of the round robin's shuffle
    required("next_id", BigInteger),
)

leases = Table(
    "leases",
    metadata,
    key("partition", Integer),
    required("epoch", BigInteger),
    required("pair", Integer),
    required("holder", Text),
    required("expires_at", Moment),
    required("released", Boolean),  # Whether a planned shutdown gave it up.
    required("batch", BigInteger),  # The last one that renewed the lease.
    # The ids of the orders still working lie in this range, so recovery needs no index for them.
    required("working_from", BigInteger),
    required("working_to", BigInteger, server_default="0"),
    Column("day", Date),
)

# A row for each batch that is committed and not yet in the other tables. See `sor_hub.store.log`.
commit_log = Table(
    "commit_log",
    metadata,
    key("pair", Integer),
    key("batch", BigInteger),
    required("epoch", BigInteger),
    required("day", Date),
    required("at", Moment),
    required("places", JSONB),  # By table: where its JSON starts in `data`, and its length.
    required("data", LargeBinary),
)

# The last batch that has left `commit_log`, so that the log's end is known when it is empty.
moved_batches = Table(
    "moved_batches", metadata, key("pair", Integer), required("batch", BigInteger)
)

# Each instance refreshes its row twice a second, and deletes it when it stops.
instances = Table(
    "instances",
    metadata,
    key("name", Text),
    required("pair", Integer),
    required("partitions", ARRAY(Integer)),
    required("role", Text),  # hot or warm
    required("version", Text),
    required("config_version", Integer),
    required("started_at", Moment),
    required("seen_at", Moment),
)

# `sor-hub feed` refreshes a row for each market data session, and deletes it when it stops.
feeds = Table(
    "feeds",
    metadata,
    key("name", Text),
    required("state", Text),
    required("why", Text),
    required("since", Moment),
    required("symbols", Integer),
    required("live_symbols", Integer),  # Those that have a snapshot.
    required("books", Integer),
    required("dropped", BigInteger),
    required("seen_at", Moment),
)

fix_sessions = Table(
    "fix_sessions",
    metadata,
    key("pair", Integer),
    key("peer", Text),
    required("generation", Integer),
    required("next_in", BigInteger),
    required("next_out", BigInteger),
    required("written", BigInteger),
    required("logged_on", Boolean),
    required("disabled", Boolean),
    required("address", Text),
    Column("day", Date),
)

# Each session's last events. The row whose peer is empty has the refused strangers.
session_histories = Table(
    "session_histories",
    metadata,
    key("pair", Integer),
    key("peer", Text),
    Column("changed_at", Moment),
    required("events", JSON),
)

# A row for each session that spoke in a batch. `at` is when the batch was sealed, so a message
# is in its peer's first row at or after the time when it came or went.
messages = daily_table(
    "messages",
    key("pair", Integer),
    key("peer", Text(collation="C")),
    key("at", Moment),
    key("day", Date),
    key("generation", Integer),
    required("received", LargeBinary),
    required("sent", LargeBinary),
    required("first_out", BigInteger),
    required("last_out", BigInteger),
    Index("messages_by_number", "pair", "peer", "generation", "last_out"),
)

# A row for each batch: the core's inputs and outputs, each a MessagePack array.
journal = daily_table(
    "journal",
    key("pair", Integer),
    key("batch", BigInteger),
    key("day", Date),
    required("epoch", BigInteger),
    required("at", Moment),
    required("starts_core", Boolean),  # its first input is the core's whole state
    required("inputs", LargeBinary),
    required("outputs", LargeBinary),
)

# Each row here is one that another table refused. `sor_hub.store.log.salvage` writes them.
set_aside = Table(
    "set_aside",
    metadata,
    key("row_key", Text),  # a digest of its table's name and its key there
    required("table_name", Text),
    required("pair", Integer),
    required("day", Date),
    required("at", Moment, server_default=func.now()),
    Column("attempt_id", BigInteger),
    required("names", ARRAY(Text)),  # digests of the ids that a look-up may find it by
    required("cause", Text),
    required("raw", LargeBinary),  # JSON, in UTF-8
    Index("set_aside_by_attempt", "attempt_id"),
    Index("set_aside_by_name", "names", postgresql_using="gin"),
)
