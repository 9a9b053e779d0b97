"""The routes that act. Each answers once the hub has applied the command."""

from typing import Annotated, Any, Literal

from fastapi import APIRouter, Path, Response
from pydantic import BaseModel, ConfigDict, Field, model_validator

from control_panel.access.accounts import Caller
from control_panel.access.guard import Operator
from control_panel.audit import acknowledge_alerts, acknowledge_through
from control_panel.panel import Panel, ThePanel
from control_panel.parameters import AlertChoice, AlertIds
from control_panel.queries.reading import MAX_ID
from control_panel.rendering import json_response
from sor_hub.model.operations import CommandKind
from sor_hub.model.wire import MAX_SEQUENCE_NUMBER
from sor_hub.store.commands import MAX_TEXT_CHARS, issue_command

router = APIRouter(
    prefix="/api",
    responses={
        404: {"description": "There is nothing of that name."},
        409: {"description": "The hub refused."},
        503: {"description": "No hot instance, or no database. Nothing will happen later."},
        504: {"description": "The hub gave no result in time."},
    },
)

Id = Annotated[int, Path(ge=0, le=MAX_ID)]
Number = Annotated[int | None, Field(ge=1, le=MAX_SEQUENCE_NUMBER)]


class Reasoned(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, str_strip_whitespace=True)

    reason: Annotated[str, Field(min_length=1, max_length=MAX_TEXT_CHARS)]


class VenueOverride(Reasoned):
    action: Literal["reopen", "force_open", "close"]


class ServiceOverride(Reasoned):
    action: Literal["open", "close", "auto"]


class KillSwitch(Reasoned):
    engaged: bool
    # An empty name, as from an unset variable, must not stop or free the whole hub.
    business_unit: Annotated[str | None, Field(min_length=1)] = None


class SymbolHalt(Reasoned):
    halted: bool


class SessionCommand(Reasoned):
    action: Literal["set_sequence", "reset", "logout", "disable", "enable"]
    next_in: Number = None
    next_out: Number = None
    pair: Number = None


class Settlement(Reasoned):
    """What traded that the venue has sent no fill for. Both are decimals, as strings."""

    quantity: str | None = None
    price: str | None = None


class Acknowledgement(AlertChoice):
    through: Annotated[
        AlertIds,
        Field(min_length=1, description="The id of the newest alert that you saw, for each pair."),
    ]

    @model_validator(mode="before")
    @classmethod
    def _drop_empty(cls, given: Any) -> Any:
        """An empty filter, as from an unset variable, must not acknowledge everything."""
        return given


def _issue(
    panel: Panel,
    caller: Caller,
    kind: CommandKind,
    target: str,
    action: str,
    reason: str,
    **numbers: Any,
) -> Response:
    panel.check_target(kind, target, action)
    applied = issue_command(panel.engine, kind, target, action, reason, caller.name, **numbers)
    pairs = {"pairs": applied.pairs, "waiting": applied.waiting, "not_told": applied.not_told}
    return json_response({"applied": True, **pairs, "result": applied.text})


@router.post("/venues/{name}/override")
def override_venue(panel: ThePanel, caller: Operator, name: str, body: VenueOverride) -> Response:
    return _issue(panel, caller, CommandKind.VENUE, name, body.action, body.reason)


@router.post("/services/{name}/override")
def override_service(
    panel: ThePanel, caller: Operator, name: str, body: ServiceOverride
) -> Response:
    """The name is cross, leg_in or ping, in either letter case."""
    return _issue(panel, caller, CommandKind.SERVICE, name.lower(), body.action, body.reason)


@router.post("/kill-switch")
def kill_switch(panel: ThePanel, caller: Operator, body: KillSwitch) -> Response:
    """For the whole hub, or for `business_unit`."""
    unit, action = body.business_unit or "", "engage" if body.engaged else "lift"
    return _issue(panel, caller, CommandKind.KILL_SWITCH, unit, action, body.reason)


@router.post("/symbols/{name:path}/halt")
def halt_symbol(panel: ThePanel, caller: Operator, name: str, body: SymbolHalt) -> Response:
    """Halts the symbol, or lifts its halt."""
    action = "halt" if body.halted else "lift"
    return _issue(panel, caller, CommandKind.SYMBOL, name, action, body.reason)


# A session is named for a CompID, which may hold a slash.
@router.post("/sessions/{name:path}/command")
def command_session(panel: ThePanel, caller: Operator, name: str, body: SessionCommand) -> Response:
    """The name is an upstream session's, or venue:NAME."""
    return _issue(panel, caller, CommandKind.SESSION, name, **body.model_dump(exclude_none=True))


@router.post("/breaks/{attempt_id}/{fill_number}/close")
def close_break(
    panel: ThePanel, caller: Operator, attempt_id: Id, fill_number: Id, body: Reasoned
) -> Response:
    target = f"{attempt_id}/{fill_number}"
    return _issue(panel, caller, CommandKind.BREAK, target, "close", body.reason)


@router.post("/breaks/{attempt_id}/{fill_number}/stand")
def let_trade_stand(
    panel: ThePanel, caller: Operator, attempt_id: Id, fill_number: Id, body: Reasoned
) -> Response:
    """Closes a break that the venue will not make. The trade stands, and is billed."""
    target = f"{attempt_id}/{fill_number}"
    return _issue(panel, caller, CommandKind.BREAK, target, "stand", body.reason)


@router.post("/slices/{id}/settle")
def settle_slice(panel: ThePanel, caller: Operator, id: str, body: Settlement) -> Response:
    """Ends a slice whose outcome is unknown. With no `quantity`, nothing more traded."""
    return _issue(panel, caller, CommandKind.SLICE, id, "settle", **body.model_dump())


@router.post("/alerts/{id}/acknowledge")
def acknowledge_alert(panel: ThePanel, caller: Operator, id: Id) -> Response:
    """Needs no hot instance."""
    acknowledge_alerts(panel.engine, [id], caller.name)
    return json_response({"acknowledged": True})


@router.post("/alerts/acknowledge")
def acknowledge_in_bulk(panel: ThePanel, caller: Operator, body: Acknowledgement) -> Response:
    """Those that match the filters, up to the ids in `through`. Needs no hot instance."""
    count = acknowledge_through(panel.engine, body.through, body.chosen(), caller.name)
    return json_response({"acknowledged": True, "count": count})
