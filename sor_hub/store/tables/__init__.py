"""The schema, as SQLAlchemy tables. The migrations build it, and a test keeps the two alike."""

from sor_hub.store.tables import (
    access,
    configuration,
    instances,
    measures,
    operations,
    reconciliation,
    retention,
    trading,
)
from sor_hub.store.tables.base import metadata

__all__ = [
    "access",
    "configuration",
    "instances",
    "measures",
    "metadata",
    "operations",
    "reconciliation",
    "retention",
    "trading",
]
