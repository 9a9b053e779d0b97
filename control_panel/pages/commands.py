"""The form behind every operator's command: what it will do, a reason, and then the result."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import APIRouter, Form, Query, Request, Response
from pydantic import ConfigDict

from control_panel.access.guard import Operator
from control_panel.failures import status_of
from control_panel.pages.frame import done, page, page_without_tables
from control_panel.panel import Panel, ThePanel
from control_panel.parameters import Parameters
from control_panel.queries.reading import Record, reading
from control_panel.queries.status import Status
from control_panel.queries.unanswered import list_unanswered
from control_panel.wording import words
from sor_hub.model.errors import HubError
from sor_hub.model.ids import split_id, typed_id
from sor_hub.model.operations import CommandKind
from sor_hub.model.wire import VENUE_PEER
from sor_hub.store.commands import ACTIONS, issue_command
from sor_hub.store.log.follow import TablesBehind

router = APIRouter()

_EFFECTS = {
    "venue.reopen": "Clears the shutoff, the count of timeouts and any override.",
    "venue.force_open": "No auto-shutoff until the day ends or the venue is reopened.",
    "venue.close": "It gets no new slices until it is reopened. Its reports are still processed.",
    "service.open": "Announces it open, whatever its venues do.",
    "service.close": "Announces it closed, and rejects its orders.",
    "service.auto": "It is open in trading hours, while a venue in its tiers is usable.",
    "break.close": "For when the venue's desk has undone the fill.",
    "break.stand": "For when the venue will not undo it. The fill stays in the member's position "
    "and is billed, though the engine has not booked it.",
    "slice.settle": "Ends the slice on the word of the venue's desk, and frees its risk limits. "
    "Leave both fields empty if nothing more traded. A quantity is handled as a late fill.",
    "kill_switch.engage": "Rejects new orders and cancels live slices, until it is lifted.",
    "kill_switch.lift": "Takes orders again.",
    "symbol.halt": "Rejects its orders and cancels its live slices, until an operator lifts that.",
    "symbol.lift": "Lifts an operator's halt, and the market's until the feed tells of one again.",
    "session.set_sequence": "Sets the numbers below. An empty one stays as it is.",
    "session.reset": "Starts both sequence numbers again at 1. The other side must do the same.",
    "session.logout": "Ends the connection. The session may log on again.",
    "session.disable": "Ends the connection, and keeps the session out until it is enabled.",
    "session.enable": "Lets a disabled session log on.",
}
_RETURN_TO = {
    CommandKind.BREAK: "/breaks",
    CommandKind.SESSION: "/sessions",
    CommandKind.SLICE: "/slices/unanswered",
}


class Asked(Parameters):
    model_config = ConfigDict(extra="ignore")

    target: str = ""
    action: str = ""
    reason: str = ""
    pair: int | None = None
    next_in: int | None = None
    next_out: int | None = None
    quantity: str | None = None
    price: str | None = None


@dataclass(frozen=True)
class Choice:
    action: str
    effect: str
    warning: str


def _warning(status: Status, kind: CommandKind, target: str, action: str) -> str:
    closing = []
    if kind == CommandKind.SERVICE and action == "close":
        closing = [s for s in status.services if s.name == target and s.open]
        return f"This closes the {words(target)} service." if closing else ""
    if kind == CommandKind.SERVICE and action == "auto":
        idle = any(s.name == target and s.open and not status.usable(s) for s in status.services)
        return f"This closes the {words(target)} service: it has no usable venue." if idle else ""
    if kind == CommandKind.VENUE and action == "close":
        closing = status.closed_without(target)
    is_venue = target.startswith(VENUE_PEER)
    if kind == CommandKind.SESSION and action in ("logout", "disable") and is_venue:
        closing = status.closed_without(target.removeprefix(VENUE_PEER))
    names = list(dict.fromkeys(words(service.name) for service in closing))
    if not names:
        return ""
    services = " and ".join(names) + (" services" if len(names) > 1 else " service")
    return f"This closes the {services}: no other venue is usable."


def _slice(panel: Panel, target: str) -> Record | None:
    attempt_id, number = split_id(typed_id(target), "S") or (0, 0)
    with reading(panel.engine) as connection:
        found = list_unanswered(connection, f"{attempt_id}/{number + 1}", 1, attempt_id=attempt_id)
    return next((row for row in found.items if row["number"] == number), None)


def _form(
    request: Request, panel: Panel, kind: CommandKind, asked: Asked, error: HubError | None
) -> Response:
    code = status_of(error) if error else 200
    try:
        status = panel.status()
    except TablesBehind as behind:
        if kind != CommandKind.KILL_SWITCH:
            raise error or behind from None
        return page_without_tables(
            request,
            "kill_switch.html",
            code,
            title="Kill switch",
            asked=asked,
            error=str(error or ""),
        )
    choices = [
        Choice(action, _EFFECTS[f"{kind}.{action}"], _warning(status, kind, asked.target, action))
        for action in ACTIONS[kind]
    ]
    return page(
        request,
        "command.html",
        code,
        kind=kind,
        asked=asked,
        choices=choices,
        unanswered=_slice(panel, asked.target) if kind == CommandKind.SLICE else None,
        status=status,
        vitals=status.vitals,
        back=_RETURN_TO.get(kind, "/"),
        error=str(error or ""),
    )


@router.get("/commands/{kind}")
def form(
    request: Request,
    panel: ThePanel,
    _: Operator,
    kind: CommandKind,
    asked: Annotated[Asked, Query()],
) -> Response:
    panel.check_target(kind, asked.target, asked.action)
    return _form(request, panel, kind, asked, None)


@router.post("/commands/{kind}")
def submit(
    request: Request,
    panel: ThePanel,
    caller: Operator,
    kind: CommandKind,
    asked: Annotated[Asked, Form()],
) -> Response:
    try:
        panel.check_target(kind, asked.target, asked.action)
        applied = issue_command(panel.engine, kind, author=caller.name, **asked.model_dump())
    except HubError as error:
        return _form(request, panel, kind, asked, error)
    return done(request, _RETURN_TO.get(kind, "/"), f"Applied: {applied.text}")
