"""Serving under a proxy's sub-path, such as /sor.

Routes, templates and redirects are all written as if at the root. This takes the prefix off each
request, unless the proxy has, and puts it on each address in the answer.
"""

import re

from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_WITH_LINKS = ("text/html", "text/event-stream")
# Users' text cannot match, since its quotation marks are escaped. In an event they are in JSON.
_LINK = re.compile(rb'((?:href|src|action)=\\?")/')


class SubPath:
    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self._app, self._prefix = app, prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        prefix, has_links = self._prefix, False
        if scope["type"] == "http" and f"{scope['path']}/".startswith(f"{prefix}/"):
            scope = {**scope, "path": scope["path"].removeprefix(prefix) or "/"}

        async def send_prefixed(message: Message) -> None:
            nonlocal has_links
            if message["type"] == "http.response.start":
                has_links = self._mend_headers(MutableHeaders(scope=message))
            elif has_links and "body" in message:
                message["body"] = _LINK.sub(rb"\g<1>%b/" % prefix.encode(), message["body"])
            await send(message)

        await self._app(scope, receive, send_prefixed)

    def _mend_headers(self, headers: MutableHeaders) -> bool:
        """Returns whether the body has addresses too."""
        if location := headers.get("location"):
            headers["location"] = self._prefix + re.sub(r"^https?://[^/]*", "", location)
        # Other applications on the same host must not be sent the sign-in.
        cookies = headers.getlist("set-cookie")
        del headers["set-cookie"]
        for cookie in cookies:
            headers.append("set-cookie", cookie.replace("; Path=/", f"; Path={self._prefix}"))
        if has_links := headers.get("content-type", "").startswith(_WITH_LINKS):
            del headers["content-length"]
        return has_links
