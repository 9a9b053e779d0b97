"""The routes that read: status, venues, sessions, orders and the lists."""

from typing import Annotated

from fastapi import APIRouter, Depends, Query, Response

from control_panel.access.guard import require
from control_panel.panel import ThePanel
from control_panel.parameters import AlertPaging, AllocationPaging, OpenPaging, OrderSearch, Paging
from control_panel.queries import lists
from control_panel.queries.reading import reading
from control_panel.queries.search import search_orders
from control_panel.queries.story import read_story
from control_panel.queries.unanswered import list_unanswered
from control_panel.rendering import json_response

router = APIRouter(prefix="/api", dependencies=[Depends(require("viewer"))])


@router.get("/status")
def status(panel: ThePanel) -> Response:
    """Instances and their roles, upstream sessions, services, kill switches and halts."""
    now = panel.status()
    vitals = dict(vars(now.vitals))
    needing_action = vitals.pop("alerts_needing_action")
    return json_response(
        vitals
        | {
            "config_version": now.config_version,
            "instances": now.instances,
            "sessions": [session for session in now.sessions if session.role != "venue"],
            "services": now.services,
            "unanswered_slices": now.unanswered_slices,
            "restrictions": now.restrictions,
            "alerts_needing_action": needing_action,
        }
    )


@router.get("/venues")
def venues(panel: ThePanel) -> Response:
    """Each venue's state and figures, once for each pair."""
    return json_response(panel.status().venues)


@router.get("/sessions")
def sessions(panel: ThePanel) -> Response:
    """Upstream and venue sessions, with their sequence numbers and `why` one is down."""
    return json_response(panel.status().sessions)


@router.get("/orders")
def orders(panel: ThePanel, query: Annotated[OrderSearch, Query()]) -> Response:
    """Orders, newest first. A page may be short, or empty, and still have a `next`."""
    search = query.search(panel.config.get().zone)
    with reading(panel.engine) as connection:
        return json_response(search_orders(connection, search, query.cursor, query.limit))


@router.get("/orders/{id}")
def order(panel: ThePanel, id: str) -> Response:
    """All that is stored of the order with this OrderID (37)."""
    with reading(panel.engine) as connection:
        return json_response(read_story(connection, id))


@router.get("/breaks")
def breaks(panel: ThePanel, query: Annotated[OpenPaging, Query()]) -> Response:
    with reading(panel.engine) as connection:
        page = lists.list_breaks(connection, query.cursor, query.limit, only_open=query.open)
    return json_response(page)


@router.get("/slices/unanswered")
def unanswered_slices(panel: ThePanel, query: Annotated[Paging, Query()]) -> Response:
    """The slices of finished orders whose outcome is unknown."""
    with reading(panel.engine) as connection:
        return json_response(list_unanswered(connection, query.cursor, query.limit))


@router.get("/allocations")
def allocations(panel: ThePanel, query: Annotated[AllocationPaging, Query()]) -> Response:
    with reading(panel.engine) as connection:
        return json_response(lists.list_allocations(connection, **query.model_dump()))


@router.get("/alerts")
def alerts(panel: ThePanel, query: Annotated[AlertPaging, Query()]) -> Response:
    """Alerts, newest first, each with its severity."""
    with reading(panel.engine) as connection:
        page = lists.list_alerts(connection, query.cursor, query.limit, chosen=query.chosen())
    return json_response(page)


@router.get("/audit")
def audit(panel: ThePanel, query: Annotated[Paging, Query()]) -> Response:
    with reading(panel.engine) as connection:
        return json_response(lists.list_audit(connection, query.cursor, query.limit))
