"""Signing in, with a user's password or with a token, and signing out."""

import math
import re
import secrets
from typing import Annotated

import structlog
from fastapi import APIRouter, Form, Request, Response
from fastapi.responses import RedirectResponse

from control_panel.access.credentials import SIGN_IN_LASTS
from control_panel.access.guard import SIGN_IN_COOKIE, Viewer, csrf_matches, csrf_token
from control_panel.pages.frame import set_cookie
from control_panel.panel import ThePanel
from control_panel.rendering import bare_page

router = APIRouter()
log = structlog.get_logger()

# Before there is a sign-in, this cookie is what the form's CSRF token is bound to.
_FORM_COOKIE = "sor_form"
_OWN_ADDRESS = re.compile(r"/(?![/\\])[!-~]*")

Text = Annotated[str, Form()]


def _form(request: Request, code: int, back: str, name: str = "", error: str = "") -> Response:
    nonce = request.cookies.get(_FORM_COOKIE) or secrets.token_urlsafe(16)
    values = {"csrf": csrf_token(nonce), "next": back, "name": name, "error": error}
    response = bare_page("sign_in.html", code, title="Sign in", **values)
    if _FORM_COOKIE not in request.cookies:
        set_cookie(request, response, _FORM_COOKIE, nonce, 7 * 86400)
    return response


@router.get("/sign-in")
def form(request: Request, next: str = "/") -> Response:
    return _form(request, 200, next)


@router.post("/sign-in")
def sign_in(
    request: Request,
    panel: ThePanel,
    name: Text = "",
    password: Text = "",
    csrf: Text = "",
    next: Text = "/",
) -> Response:
    if not csrf_matches(request.cookies.get(_FORM_COOKIE, ""), csrf):
        return _form(request, 403, next, name, "The form was out of date. Try again.")
    address = request.client.host if request.client else ""
    if wait_s := math.ceil(panel.throttle.admit(address, name)):
        response = _form(request, 429, next, name, f"Too many tries. Wait {wait_s} s.")
        response.headers["Retry-After"] = str(wait_s)
        return response
    credentials = panel.credentials
    caller = credentials.by_token(password.strip()) or credentials.by_password(name, password)
    if caller is None:
        log.warning("sign-in refused", address=address)
        return _form(request, 401, next, name, "That name and password, or that token, is wrong.")
    panel.throttle.forgive(address, name)
    response = RedirectResponse(next if _OWN_ADDRESS.fullmatch(next) else "/", 303)
    cookie = credentials.sign_in(caller, address)
    set_cookie(request, response, SIGN_IN_COOKIE, cookie, int(SIGN_IN_LASTS.total_seconds()))
    return response


@router.post("/sign-out")
def sign_out(request: Request, panel: ThePanel, _: Viewer) -> Response:
    panel.credentials.sign_out(request.cookies.get(SIGN_IN_COOKIE, ""))
    response = RedirectResponse("/sign-in", 303)
    response.delete_cookie(SIGN_IN_COOKIE)
    return response
