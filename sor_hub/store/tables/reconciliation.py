"""Each comparison of the hub's fills with a venue's file, and the differences that it found."""

from sqlalchemy import (
    ARRAY,
    BigInteger,
    Boolean,
    Column,
    Date,
    Identity,
    Index,
    Integer,
    Numeric,
    Table,
    Text,
    func,
)

from sor_hub.store.tables.base import Moment, key, metadata, required

reconciliations = Table(
    "reconciliations",
    metadata,
    Column("id", BigInteger, Identity(), primary_key=True),
    required("venue", Text),
    required("day", Date),
    required("at", Moment, server_default=func.now()),
    required("author", Text),
    required("file_name", Text),
    required("sha256", Text),
    required("day_was_open", Boolean),  # so more may have traded since
    required("agreed", BigInteger),
    required("only_venue", BigInteger),
    required("only_hub", BigInteger),
    required("differs", BigInteger),
    required("shares", Numeric),
    required("money", Numeric),
    required("notes", ARRAY(Text)),
    Index("reconciliations_by_day", "day", "venue", "id"),
)

differences = Table(
    "differences",
    metadata,
    key("run", BigInteger),
    key("number", Integer),
    required("kind", Text),
    required("what", Text),
    Column("line", BigInteger),
    Column("order_id", BigInteger),
    required("exec_id", Text),
    required("symbol", Text),
    required("side", Text),
    Column("venue_quantity", Numeric),
    Column("venue_price", Numeric),
    Column("hub_quantity", Numeric),
    Column("hub_price", Numeric),
    required("shares", Numeric),
    required("money", Numeric),
)
