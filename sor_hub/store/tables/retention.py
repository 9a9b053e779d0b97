"""What the archive remembers about a trading day."""

from sqlalchemy import BigInteger, Column, Date, Identity, Table, Text

from sor_hub.store.tables.base import metadata, required

# `written`: a row changed while the day was being archived. `archived`: its rows are in files
# alone. `restored`: it was loaded back.
day_notes = Table(
    "day_notes",
    metadata,
    required("day", Date),
    required("note", Text),
    # Notes repeat on purpose. A write that relied on an earlier one's note would go unnoticed if
    # the archive cleared that note before the write committed.
    Column("id", BigInteger, Identity(), primary_key=True),
)
