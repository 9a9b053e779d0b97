"""Errors that have an HTTP status of their own. Any other `HubError` is a 422."""

from sor_hub.model.errors import HubError


class NotFound(HubError):
    pass


class Forbidden(HubError):
    pass
