"""Positions, and what has been measured. `sor_hub.model.measures` says what the columns mean."""

from sqlalchemy import ARRAY, BigInteger, Column, Date, Float, Integer, Numeric, Table, Text

from sor_hub.store.tables.base import Moment, daily_table, key, metadata, required

# A row is from the last day on which its member traded its symbol.
positions = Table(
    "positions",
    metadata,
    key("pair", Integer),
    key("business_unit", Text(collation="C")),
    key("symbol", Text(collation="C")),
    required("day", Date),
    required("net", Numeric),
    required("notional", Numeric),
)

round_trips = Table(
    "round_trips",
    metadata,
    key("pair", Integer),
    key("venue", Text),
    required("average_us", BigInteger),
    required("baseline_us", BigInteger),
    required("answers", BigInteger),
    required("at", Moment),
)

lessons = Table(
    "lessons",
    metadata,
    key("pair", Integer),
    key("key", Text(collation="C")),
    required("total", Float),
    required("weight", Float),
    required("at", Moment),
)

# Mark-outs: the NBBO's midpoint when a fill's order arrived, and at three times after the fill.
marks = daily_table(
    "marks",
    key("attempt_id", BigInteger),
    key("fill_number", Integer),
    key("day", Date),
    Column("arrival", Numeric),
    Column("after_50_ms", Numeric),
    Column("after_500_ms", Numeric),
    Column("after_5_s", Numeric),
)

# What the charts draw. A row counts the orders from `first_id` to `last_id`, which one pair took in
# the minute `at`, or else their slices at one venue. `control_panel.minutes` keeps it.
minutes = daily_table(
    "minutes",
    key("day", Date),
    key("venue", Text(collation="C")),  # "" in the row for the orders
    key("first_id", BigInteger),
    required("last_id", BigInteger),
    required("at", Moment),
    required("total", Integer),
    required("filled", Integer),  # wholly or in part
    required("rejected", Integer),
    required("timeouts", Integer),
    Column("median_ms", Float),
    Column("p99_ms", Float),
    # In the row for the orders: those whose figures may yet change, and a digest of how they stood.
    Column("open_ids", ARRAY(BigInteger)),
    Column("open_state", Text),
)
