"""The one error that commands show as a plain message."""


class HubError(Exception):
    """Something a user can put right. The message names the cause; no traceback is shown."""
