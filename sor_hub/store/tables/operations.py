"""What operators see and set. `sor_hub.model.operations` says what the columns mean."""

from sqlalchemy import (
    JSON,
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
from sqlalchemy import text as sql

from sor_hub.store.tables.base import Moment, key, metadata, required

venue_status = Table(
    "venue_status",
    metadata,
    key("pair", Integer),
    key("venue", Text),
    required("day", Date),
    required("connected", Boolean),
    required("fault", Text),
    required("override", Text),
    required("shut_off", Boolean),
    required("shutoff_reason", Text),
    required("timeouts", Integer),
    required("slow_answers", BigInteger),
    required("slices", BigInteger),
    required("slices_filled", BigInteger),
    required("rejects", BigInteger),
)

service_status = Table(
    "service_status",
    metadata,
    key("pair", Integer),
    key("service", Text),
    required("override", Text),
    required("open", Boolean),
)

kill_switches = Table(
    "kill_switches",
    metadata,
    key("pair", Integer),
    key("business_unit", Text),
    required("engaged", Boolean),
    required("reason", Text),
    required("author", Text),
    required("at", Moment),
)

restrictions = Table(
    "restrictions",
    metadata,
    key("pair", Integer),
    key("symbol", Text),
    required("halted", Boolean),
    required("short_sale_restricted", Boolean),
    required("at", Moment),
    required("halted_by", Text),
    required("reason", Text),
)

alerts = Table(
    "alerts",
    metadata,
    Column("id", BigInteger, Identity(), primary_key=True),
    required("pair", Integer),
    required("at", Moment),
    required("kind", Text),
    required("subject", Text),
    required("body", Text),
    required("recipients", JSON),
    Column("venue", Text),
    Column("attempt_id", BigInteger),
    Column("mailed_at", Moment),
    Column("mail_error", Text),
    Column("acknowledged_at", Moment),
    Column("acknowledged_by", Text),
    Column("passed_at", Moment),  # when the panel saw that its cause had passed
    Index(
        "alerts_standing",
        "id",
        postgresql_where=sql("acknowledged_at IS NULL AND passed_at IS NULL"),
    ),
    Index("alerts_to_mail", "id", postgresql_where=sql("mailed_at IS NULL")),
    Index("alerts_to_acknowledge", "id", postgresql_where=sql("acknowledged_at IS NULL")),
    Index("alerts_by_attempt", "attempt_id", postgresql_where=sql("attempt_id IS NOT NULL")),
)

# A row for each pair that a command is for. The hot instance moves it from `pending` to `taken`
# before `expires_at`, and to `applied` or `refused` in the batch that carries it out. A requester
# that gives up moves it from `pending` to `withdrawn`, so that it cannot fire later.
# `sor_hub.store.closures` says which rows do not expire.
commands = Table(
    "commands",
    metadata,
    Column("id", BigInteger, Identity(), primary_key=True),
    required("pair", Integer),
    required("kind", Text),
    required("target", Text),
    required("action", Text),
    required("reason", Text),
    required("author", Text),
    Column("next_in", BigInteger),
    Column("next_out", BigInteger),
    required("created_at", Moment, server_default=func.now()),
    required("expires_at", Moment),
    required("state", Text, server_default="pending"),
    Column("result", Text),
    Column("finished_at", Moment),
    Column("quantity", Numeric),
    Column("price", Numeric),
    Index("pending_commands", "pair", postgresql_where=sql("state = 'pending'")),
)

audit = Table(
    "audit",
    metadata,
    Column("id", BigInteger, Identity(), primary_key=True),
    required("at", Moment, server_default=func.now()),
    required("author", Text),
    required("action", Text),
    required("target", Text),
    required("detail", Text),
    Column("command_id", BigInteger),
)
