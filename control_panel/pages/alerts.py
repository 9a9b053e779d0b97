"""The alerts by kind and venue, and acknowledging them."""

from typing import Annotated, Any
from urllib.parse import urlencode

from fastapi import APIRouter, Depends, Form, Query, Request, Response
from pydantic import ConfigDict

from control_panel.access.guard import Operator, require
from control_panel.audit import acknowledge_alerts, acknowledge_through
from control_panel.pages.frame import done, page
from control_panel.panel import ThePanel
from control_panel.parameters import AlertChoice, AlertIds, AlertPaging
from control_panel.queries.alerts import MAX_GROUPED, NO_VENUE, group_alerts
from control_panel.queries.lists import list_alerts
from control_panel.queries.reading import reading
from control_panel.severity import Severity
from sor_hub.model.errors import HubError
from sor_hub.model.operations import AlertKind

router = APIRouter(dependencies=[Depends(require("viewer"))])


class AlertView(AlertPaging):
    all: bool = False


class Acknowledgement(AlertChoice):
    model_config = ConfigDict(extra="ignore")

    id: AlertIds = []  # noqa: RUF012
    through: AlertIds = []  # noqa: RUF012


class Back(AlertChoice):
    """The view to go back to, which the form has in its address."""

    all: bool = False


@router.get("/alerts")
def alerts(request: Request, panel: ThePanel, query: Annotated[AlertView, Query()]) -> Response:
    chosen = query.chosen(needs_action=query.needs_action or not (query.all or query.open))
    with reading(panel.engine) as connection:
        found = list_alerts(connection, query.cursor, query.limit, chosen=chosen)
        groups = group_alerts(connection, chosen)
    venues = {*panel.config.get().config.venues, *(group.venue for group in groups), query.venue}
    values: dict[str, Any] = {
        "kinds": sorted(AlertKind),
        "severities": Severity,
        "venues": sorted(name for name in venues if name and name != NO_VENUE),
        "no_venue": NO_VENUE,
        "most": MAX_GROUPED,
        "back": _parameters(query),
    }
    return page(request, "alerts.html", found=found, groups=groups, chosen=chosen, **values)


@router.post("/alerts/acknowledge")
def acknowledge(
    request: Request,
    panel: ThePanel,
    caller: Operator,
    back: Annotated[Back, Query()],
    asked: Annotated[Acknowledgement, Form()],
) -> Response:
    if asked.id:
        count = acknowledge_alerts(panel.engine, asked.id, caller.name)
    elif asked.through:
        count = acknowledge_through(panel.engine, asked.through, asked.chosen(), caller.name)
    else:
        raise HubError("choose an alert to acknowledge")
    notice = f"Acknowledged {count:,} alert{'s' * (count != 1)}"
    return done(request, f"/alerts?{_parameters(back)}".rstrip("?"), notice)


def _parameters(view: AlertChoice) -> str:
    return urlencode(
        view.model_dump(mode="json", exclude_defaults=True, exclude={"cursor", "limit"})
    )
