"""The reports, as CSV."""

from collections.abc import Iterator
from itertools import chain
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Response
from fastapi.responses import StreamingResponse

from control_panel.access.guard import require
from control_panel.formats import csv_text
from control_panel.panel import ThePanel
from control_panel.parameters import Day
from control_panel.queries import reports
from control_panel.queries.execution import EXECUTION_COLUMNS, execution_quality

router = APIRouter(prefix="/api/reports", dependencies=[Depends(require("viewer"))])


class CsvResponse(StreamingResponse):
    media_type = "text/csv"


def _download(name: str, pieces: Iterator[str]) -> Response:
    # Reading the first piece now lets a failure be an error, instead of an empty file.
    first = next(pieces)
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return CsvResponse(chain([first], pieces), headers=headers)


@router.get("/billing.csv", response_class=CsvResponse)
def billing(panel: ThePanel, query: Annotated[Day, Query()]) -> Response:
    """A row a fill."""
    day = query.day or panel.config.get().today()
    chunks = reports.billing_chunks(panel.engine, day)
    return _download(f"billing-{day}", csv_text(reports.BILLING_COLUMNS, chunks))


@router.get("/venues.csv", response_class=CsvResponse)
def venue_quality(panel: ThePanel, query: Annotated[Day, Query()]) -> Response:
    """A row for each venue that got a slice."""
    in_force = panel.config.get()
    day = query.day or in_force.today()
    rows = reports.venue_quality(panel.engine, in_force.config, day)
    return _download(f"venues-{day}", csv_text(reports.QUALITY_COLUMNS, [rows]))


@router.get("/execution.csv", response_class=CsvResponse)
def execution(panel: ThePanel, query: Annotated[Day, Query()]) -> Response:
    """A row for each venue and policy that sent it a slice."""
    day = query.day or panel.config.get().today()
    rows = execution_quality(panel.engine, day)
    return _download(f"execution-{day}", csv_text(EXECUTION_COLUMNS, [rows]))
