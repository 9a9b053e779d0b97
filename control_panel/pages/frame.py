"""What all pages have round them: who is signed in, the banners, and the last action's result."""

from typing import Any
from urllib.parse import quote, unquote, urlencode

from fastapi import Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from control_panel.access.guard import SIGN_IN_COOKIE, csrf_token
from control_panel.failures import failure
from control_panel.panel import Panel
from control_panel.queries.reading import reading
from control_panel.queries.status import read_vitals
from control_panel.rendering import bare_page, render

_NOTICE_COOKIE = "sor_notice"
_MAX_NOTICE_CHARS = 300


def page(request: Request, template: str, code: int = 200, /, **values: Any) -> Response:
    panel: Panel = request.app.state.panel
    if "vitals" not in values:
        with reading(panel.engine) as connection:
            values["vitals"] = read_vitals(connection)
    in_force = panel.config.get()
    notice = unquote(request.cookies.get(_NOTICE_COOKIE, ""))

    def address(**changes: str) -> str:
        """This page's address, with some of its parameters changed."""
        given = {**request.query_params, **changes}
        return f"{request.url.path}?{urlencode({k: v for k, v in given.items() if v})}"

    frame = {
        "user": request.state.caller,
        "csrf": csrf_token(request.cookies.get(SIGN_IN_COOKIE, "")),
        "zone": in_force.zone,
        "config": in_force.config,
        "notice": notice,
        "base": panel.settings.http_prefix,
        "address": address,
        "error": "",
        "paged": bool(request.query_params.get("cursor")),
    }
    response = HTMLResponse(render(template, **frame | values), code)
    if notice:
        response.delete_cookie(_NOTICE_COOKIE)
    return response


def page_without_tables(request: Request, template: str, code: int, /, **values: Any) -> Response:
    """A page with no frame, for when the tables are behind the commit log."""
    notice = unquote(request.cookies.get(_NOTICE_COOKIE, ""))
    csrf = csrf_token(request.cookies.get(SIGN_IN_COOKIE, ""))
    user = request.state.caller
    response = bare_page(template, code, user=user, csrf=csrf, notice=notice, **values)
    if notice:
        response.delete_cookie(_NOTICE_COOKIE)
    return response


def tables_behind(request: Request, error: Exception) -> Response:
    """Every page answers with this, so it must lead to the kill switch."""
    if request.scope["path"].startswith("/api/"):
        return failure(request, 503, str(error))
    title = "The tables are behind"
    return page_without_tables(request, "behind.html", 503, title=title, words=str(error))


def done(request: Request, address: str, notice: str) -> Response:
    """Go on to `address`, which shows the notice once. Reloading it repeats nothing."""
    response = RedirectResponse(address, 303)
    set_cookie(request, response, _NOTICE_COOKIE, quote(notice[:_MAX_NOTICE_CHARS], safe=""), 60)
    return response


def set_cookie(request: Request, response: Response, name: str, value: str, age_s: int) -> None:
    secure = request.scope["scheme"] == "https"
    response.set_cookie(name, value, age_s, httponly=True, samesite="lax", secure=secure)
