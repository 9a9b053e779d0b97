"""The pages that show what is stored: orders, lists and reports."""

from typing import Annotated

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.responses import RedirectResponse

from control_panel.access.guard import require
from control_panel.pages.frame import page
from control_panel.panel import ThePanel
from control_panel.parameters import (
    AllocationPaging,
    Billing,
    BillingPaging,
    Day,
    OpenPaging,
    OrderSearch,
    Paging,
    UnitFilter,
)
from control_panel.queries import lists, positions
from control_panel.queries.billing import billing_page
from control_panel.queries.billing_totals import billing_totals, grand_total
from control_panel.queries.execution import execution_quality
from control_panel.queries.reading import reading
from control_panel.queries.search import search_orders
from control_panel.queries.story import read_story
from control_panel.queries.unanswered import list_unanswered
from control_panel.queries.venue_quality import read_venue_quality
from control_panel.timeline import build_timeline
from control_panel.verdict import verdict
from sor_hub.model.attempts import Outcome
from sor_hub.model.orders import Reason

router = APIRouter(dependencies=[Depends(require("viewer"))])


@router.get("/orders")
def orders(request: Request, panel: ThePanel, query: Annotated[OrderSearch, Query()]) -> Response:
    search = query.search(panel.config.get().zone)
    with reading(panel.engine) as connection:
        found = search_orders(connection, search, query.cursor, query.limit)
    if query.q and len(found.items) == 1 and not (found.next or query.cursor):
        return RedirectResponse(f"/orders/{found.items[0]['id']}", 303)
    given = request.query_params
    return page(request, "orders.html", found=found, given=given, outcomes=Outcome, reasons=Reason)


@router.get("/orders/{id}")
def order(request: Request, panel: ThePanel, id: str) -> Response:
    with reading(panel.engine) as connection:
        story = read_story(connection, id)
        unanswered = list_unanswered(connection, attempt_id=int(story["id"])).items
    told = {"verdict": verdict(story), "timeline": build_timeline(story)}
    return page(request, "order.html", order=story, unanswered=unanswered, **told)


@router.get("/breaks")
def breaks(request: Request, panel: ThePanel, query: Annotated[OpenPaging, Query()]) -> Response:
    with reading(panel.engine) as connection:
        found = lists.list_breaks(connection, query.cursor, query.limit, only_open=query.open)
    return page(request, "breaks.html", found=found, query=query)


@router.get("/slices/unanswered")
def unanswered_slices(
    request: Request, panel: ThePanel, query: Annotated[Paging, Query()]
) -> Response:
    with reading(panel.engine) as connection:
        found = list_unanswered(connection, query.cursor, query.limit)
    return page(request, "unanswered.html", found=found)


@router.get("/allocations")
def allocations(
    request: Request, panel: ThePanel, query: Annotated[AllocationPaging, Query()]
) -> Response:
    with reading(panel.engine) as connection:
        found = lists.list_allocations(connection, **query.model_dump())
    return page(request, "allocations.html", found=found, query=query)


@router.get("/audit")
def audit(request: Request, panel: ThePanel, query: Annotated[Paging, Query()]) -> Response:
    with reading(panel.engine) as connection:
        found = lists.list_audit(connection, query.cursor, query.limit)
    return page(request, "audit.html", found=found, query=query)


@router.get("/reports/billing")
def billing(
    request: Request, panel: ThePanel, query: Annotated[BillingPaging, Query()]
) -> Response:
    chosen = panel.select_billing(query)
    with reading(panel.engine) as connection:
        found = billing_page(connection, chosen, query.cursor, query.limit)
    return page(request, "billing.html", found=found, chosen=chosen, day=chosen.days[0])


@router.get("/reports/billing/totals")
def totals(request: Request, panel: ThePanel, query: Annotated[Billing, Query()]) -> Response:
    chosen = panel.select_billing(query)
    rows = billing_totals(panel.engine, chosen)
    shown = {"rows": rows, "total": grand_total(rows), "chosen": chosen, "day": chosen.days[0]}
    return page(request, "billing_totals.html", **shown)


@router.get("/reports/venues")
def venue_quality(request: Request, panel: ThePanel, query: Annotated[Day, Query()]) -> Response:
    day = panel.day_to_report(query.day)
    rows = read_venue_quality(panel.engine, panel.config.get().config, day)
    return page(request, "quality.html", rows=rows, day=day)


@router.get("/reports/execution")
def execution(request: Request, panel: ThePanel, query: Annotated[Day, Query()]) -> Response:
    day = panel.day_to_report(query.day)
    return page(request, "execution.html", rows=execution_quality(panel.engine, day), day=day)


@router.get("/reports/positions")
def exposure(request: Request, panel: ThePanel, query: Annotated[UnitFilter, Query()]) -> Response:
    in_force, unit = panel.config.get(), query.business_unit
    day = in_force.today()
    with reading(panel.engine) as connection:
        found = positions.read_exposure(connection, in_force.config, day, unit)
    shown = {"exposure": found, "day": day, "unit": unit, "most": positions.MAX_ROWS}
    return page(request, "positions.html", **shown)
