"""The figures behind the charts."""

from typing import Annotated

from fastapi import APIRouter, Depends, Query, Response
from pydantic import Field

from control_panel.access.guard import require
from control_panel.panel import ThePanel
from control_panel.parameters import Day
from control_panel.queries.day_figures import at_venue, read_day_figures
from control_panel.queries.reading import reading
from control_panel.rendering import json_response

router = APIRouter(prefix="/api/reports", dependencies=[Depends(require("viewer"))])


class DayInSteps(Day):
    step: Annotated[
        int | None, Field(ge=1, le=60, description="In minutes. Default: as the panel draws it.")
    ] = None


@router.get("/charts")
def charts(panel: ThePanel, query: Annotated[DayInSteps, Query()]) -> Response:
    """A day's orders, and each venue's flow, fill rate and latency, step by step."""
    day = panel.day_to_report(query.day)
    with reading(panel.engine) as connection:
        found = read_day_figures(connection, day, query.step)
    orders = [
        {
            "at": found.time_of(s.place),
            "orders": s.total,
            "traded": s.filled,
            "rejected": s.rejected,
        }
        for s in found.orders
    ]
    venues = {name: [at_venue(found, s) for s in own] for name, own in found.venues.items()}
    about = {"day": day, "complete": found.complete, "step_minutes": found.step_minutes}
    return json_response(about | {"orders": orders, "venues": venues})
