"""Errors that have a status of their own over HTTP, and are a plain message in a shell."""

from sor_hub.model.errors import HubError


class NotFound(HubError):
    """A name names nothing."""


class DayArchived(HubError):
    """A trading day's rows are in the archive, and not in the database."""
