"""What the table modules share."""

from datetime import date
from typing import Any

from sqlalchemy import Column, DateTime, MetaData, Table
from sqlalchemy.schema import SchemaItem

metadata = MetaData()
Moment = DateTime(timezone=True)


def required(name: str, kind: Any, **options: Any) -> Column[Any]:
    return Column(name, kind, nullable=False, **options)


def key(name: str, kind: Any) -> Column[Any]:
    return Column(name, kind, primary_key=True, autoincrement=False)


def daily_table(name: str, *items: SchemaItem) -> Table:
    """A table with a partition for each trading day, which `open_day(date)` creates."""
    return Table(name, metadata, *items, postgresql_partition_by="RANGE (day)")


def is_daily(table: Table) -> bool:
    return bool(table.dialect_options["postgresql"]["partition_by"])


def day_suffix(day: date) -> str:
    """What follows a daily table's name in that of one day's partition."""
    return f"_{day:%Y%m%d}"
