"""The charts over a day, and the same figures as tables."""

from typing import Annotated

from fastapi import APIRouter, Depends, Query, Request, Response

from control_panel.access.guard import require
from control_panel.day_charts import day_charts
from control_panel.pages.frame import page
from control_panel.panel import ThePanel
from control_panel.parameters import Day
from control_panel.queries.day_figures import read_day_figures
from control_panel.queries.reading import reading

router = APIRouter(dependencies=[Depends(require("viewer"))])


class DayView(Day):
    table: bool = False


@router.get("/reports/charts")
def charts(request: Request, panel: ThePanel, query: Annotated[DayView, Query()]) -> Response:
    day = panel.day_to_report(query.day)
    with reading(panel.engine) as connection:
        figures = read_day_figures(connection, day)
    drawn = None
    if figures.orders and not query.table:
        drawn = day_charts(figures, panel.config.get().config)
    return page(request, "charts.html", day=day, figures=figures, charts=drawn)
