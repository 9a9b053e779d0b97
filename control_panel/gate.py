"""The checks that every request passes first: the caller is known, and the body has a limit.

They run before any body is read, and they hold even for a route that forgets to ask for a role.
"""

from urllib.parse import quote, unquote

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from control_panel.access.guard import identify
from control_panel.failures import database_failure, failure
from control_panel.panel import Panel
from control_panel.reconcile.run import MAX_BYTES as MAX_VENUE_FILE_BYTES
from control_panel.rendering import STYLE_HASH
from sor_hub.store.threads import DATABASE_DOWN

OPEN_PATHS = ("/healthz", "/sign-in")
MAX_BODY_BYTES = 64 * 1024
# The configuration's routes have their own, lower limits on what the body holds.
MAX_CONFIG_BODY_BYTES = 128 * 1024 * 1024
_CONFIG_PATHS = ("/api/config", "/api/refdata/", "/configuration")

HEADERS = {
    "Content-Security-Policy": (
        f"default-src 'none'; script-src 'self'; style-src 'self' '{STYLE_HASH}'; img-src data:; "
        "connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class Gate:
    def __init__(self, app: ASGIApp, panel: Panel) -> None:
        self._app = app
        self._panel = panel

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        request = Request(scope)
        answer = await self._refusal(request) or self._app
        await answer(scope, _bounded(receive, _body_limit(request)), send_with_headers)

    async def _refusal(self, request: Request) -> Response | None:
        path, query = request.scope["path"], request.scope["query_string"].decode("latin-1")
        if path not in OPEN_PATHS:
            try:
                caller = await run_in_threadpool(identify, request, self._panel.credentials)
            except DATABASE_DOWN as error:
                return database_failure(request, error)
            if caller is None:
                return _unknown_caller(request, quote(path) + (f"?{query}" if query else ""))
            request.state.caller = caller
        if "\x00" in path or "\x00" in unquote(query):
            return failure(request, 400, "the address holds a NUL character")
        length, limit = request.headers.get("content-length", ""), _body_limit(request)
        if length.isdecimal() and int(length) > limit:
            return failure(request, 413, _too_large(limit))
        return None


def _unknown_caller(request: Request, address: str) -> Response:
    is_page = not address.startswith(("/api/", "/static/", "/events"))
    if is_page and request.method == "GET" and "authorization" not in request.headers:
        back = "" if address == "/" else f"?next={quote(address, safe='')}"
        return RedirectResponse(f"/sign-in{back}", 303)
    response = failure(request, 401, "sign in, or send a valid token as Authorization: Bearer")
    response.headers["WWW-Authenticate"] = "Bearer"
    return response


def _body_limit(request: Request) -> int:
    known = hasattr(request.state, "caller")
    if known and request.scope["path"] == "/reports/reconciliation":
        may_upload = request.state.caller.may("operator")
        return MAX_BODY_BYTES + MAX_VENUE_FILE_BYTES * bool(may_upload)
    roomy = known and request.scope["path"].startswith(_CONFIG_PATHS)
    return MAX_CONFIG_BODY_BYTES if roomy else MAX_BODY_BYTES


def _too_large(limit: int) -> str:
    return f"the request is larger than {limit:,} bytes"


def _bounded(receive: Receive, limit: int) -> Receive:
    """For a body that comes in chunks, with no length stated."""
    seen = 0

    async def counting() -> Message:
        nonlocal seen
        message = await receive()
        seen += len(message.get("body", b""))
        if seen > limit:
            raise HTTPException(413, _too_large(limit))
        return message

    return counting
