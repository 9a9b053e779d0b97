"""Users and tokens, which admins manage, and each user's own password."""

import math
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Form, Request, Response

from control_panel.access import accounts
from control_panel.access.accounts import Role
from control_panel.access.credentials import SIGN_IN_LASTS
from control_panel.access.guard import SIGN_IN_COOKIE, Admin, Viewer
from control_panel.failures import status_of
from control_panel.pages.frame import done, page, set_cookie
from control_panel.panel import Panel, ThePanel
from sor_hub.model.errors import HubError
from sor_hub.store.tables.access import tokens, users

router = APIRouter()

Text = Annotated[str, Form()]
Action = Literal["add_user", "set_role", "set_password", "remove_user", "add_token", "remove_token"]
_USERS = "/configuration/users"


def _users(request: Request, panel: Panel, code: int = 200, **values: Any) -> Response:
    lists = {table.name: accounts.listing(panel.engine, table) for table in (users, tokens)}
    blank = {"action": "", "name": "", "role": Role.VIEWER, "token": ""}
    return page(request, "config_users.html", code, roles=list(Role), **lists | blank | values)


@router.get(_USERS)
def listing(request: Request, panel: ThePanel, _: Admin) -> Response:
    return _users(request, panel)


@router.post(_USERS)
def manage(
    request: Request,
    panel: ThePanel,
    caller: Admin,
    action: Annotated[Action, Form()],
    name: Text = "",
    role: Annotated[Role, Form()] = Role.VIEWER,
    password: Text = "",
) -> Response:
    engine, author, name = panel.engine, caller.name, name.strip().lower()
    try:
        match action:
            case "add_user":
                accounts.add_user(engine, name, role, password, author)
                notice = f"Added {name} as {role}"
            case "set_role":
                accounts.set_role(engine, name, role, author, keep_an_admin=True)
                notice = f"The role of {name} is now {role}"
            case "set_password":
                if name == caller.user:
                    raise HubError("to change your own password, follow your name at the top")
                accounts.set_password(engine, name, password, author)
                notice = f"Set the password of {name}, who is now signed out"
            case "remove_user":
                accounts.remove(engine, users, name, author, keep_an_admin=True)
                notice = f"Removed {name}"
            case "add_token":
                # It is shown in this answer alone: a redirect would have to keep it somewhere.
                token = accounts.add_token(engine, name, role, author)
                return _users(request, panel, token=token, name=name)
            case "remove_token":
                is_needed = not panel.settings.admin_token
                accounts.remove(engine, tokens, name, author, keep_an_admin=is_needed)
                notice = f"Revoked {name}"
    except HubError as error:
        typed = {"action": action, "name": name, "role": role}
        return _users(request, panel, status_of(error), error=str(error), **typed)
    stepped_down = action == "set_role" and name == caller.user and role is not Role.ADMIN
    return done(request, "/" if stepped_down else _USERS, notice)


@router.get("/password")
def password_form(request: Request, _: Viewer) -> Response:
    return page(request, "password.html")


@router.post("/password")
def change_password(
    request: Request,
    panel: ThePanel,
    caller: Viewer,
    old: Text = "",
    new: Text = "",
    again: Text = "",
) -> Response:
    address = request.client.host if request.client else ""
    try:
        if caller.user is None:
            raise HubError("a token has no password")
        if wait_s := math.ceil(panel.throttle.admit(address, caller.user)):
            response = page(
                request, "password.html", 429, error=f"Too many tries. Wait {wait_s} s."
            )
            response.headers["Retry-After"] = str(wait_s)
            return response
        if panel.credentials.by_password(caller.user, old) is None:
            raise HubError("the current password is wrong")
        panel.throttle.forgive(address, caller.user)
        if new != again:
            raise HubError("the two new passwords differ")
        accounts.set_password(panel.engine, caller.user, new, caller.name)
    except HubError as error:
        return page(request, "password.html", status_of(error), error=str(error))
    response = done(request, "/", "Your password is changed, and your other sign-ins have ended")
    cookie = panel.credentials.sign_in(caller, address)
    set_cookie(request, response, SIGN_IN_COOKIE, cookie, int(SIGN_IN_LASTS.total_seconds()))
    return response
