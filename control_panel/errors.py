"""The error for a name that names nothing: a 404 over HTTP, and a plain message in a shell."""

from sor_hub.model.errors import HubError


class NotFound(HubError):
    pass
