"""Who is calling, and whether they may."""

import hmac
import sys
from collections.abc import Awaitable, Callable
from functools import cache
from typing import Annotated

from fastapi import Depends, HTTPException, Request
from starlette.datastructures import FormData

from control_panel.access.accounts import Caller, Role
from control_panel.access.credentials import Credentials

SIGN_IN_COOKIE = "sor_sign_in"
CSRF_HEADER = "X-CSRF-Token"
_FORMS = ("application/x-www-form-urlencoded", "multipart/form-data")


def identify(request: Request, credentials: Credentials) -> Caller | None:
    """A request with an Authorization header is judged by that alone."""
    if (header := request.headers.get("authorization")) is not None:
        scheme, _, token = header.partition(" ")
        return credentials.by_token(token.strip()) if scheme.lower() == "bearer" else None
    cookie = request.cookies.get(SIGN_IN_COOKIE)
    return credentials.by_cookie(cookie) if cookie else None


def csrf_token(cookie: str) -> str:
    """Only a page served to the holder of `cookie` can know this."""
    return hmac.new(cookie.encode(), b"csrf", "sha256").hexdigest()


def csrf_matches(cookie: str, given: object) -> bool:
    if not cookie or not isinstance(given, str) or not given.isascii():
        return False
    return hmac.compare_digest(csrf_token(cookie), given)


@cache
def require(role: str) -> Callable[[Request], Awaitable[Caller]]:
    """A dependency that yields the caller, if their role is `role` or above."""
    needed = Role(role)

    async def caller_with_role(request: Request) -> Caller:
        caller: Caller = request.state.caller
        if not caller.may(needed):
            raise HTTPException(403, f"this needs the {needed} role, and yours is {caller.role}")
        if request.method not in ("GET", "HEAD") and "authorization" not in request.headers:
            await _check_csrf(request)
        return caller

    return caller_with_role


async def read_form(request: Request) -> FormData:
    # The gate limits the whole body, so a field needs no limit of its own.
    return await request.form(max_files=1, max_part_size=sys.maxsize)


async def _check_csrf(request: Request) -> None:
    given: object = request.headers.get(CSRF_HEADER)
    if given is None and request.headers.get("content-type", "").startswith(_FORMS):
        given = (await read_form(request)).get("csrf")
    if not csrf_matches(request.cookies.get(SIGN_IN_COOKIE, ""), given):
        raise HTTPException(403, "the CSRF token is missing or out of date: load the page again")


Viewer = Annotated[Caller, Depends(require("viewer"))]
Operator = Annotated[Caller, Depends(require("operator"))]
Admin = Annotated[Caller, Depends(require("admin"))]
