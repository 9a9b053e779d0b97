"""What the archive remembers about a trading day."""

from sqlalchemy import Date, Table, Text

from sor_hub.store.tables.base import metadata, required

# `written`: a row changed while the day was being archived. `archived`: its rows are in files
# alone. `restored`: it was loaded back.
day_notes = Table("day_notes", metadata, required("day", Date), required("note", Text))
