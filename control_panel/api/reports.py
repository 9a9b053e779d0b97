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
from control_panel.queries.billing import BILLING_COLUMNS, billing_chunks
from control_panel.queries.execution import EXECUTION_COLUMNS, execution_quality
from control_panel.queries.venue_quality import QUALITY_COLUMNS, read_venue_quality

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
    """One row for each fill."""
    day = panel.day_to_report(query.day)
    chunks = billing_chunks(panel.engine, day)
    return _download(f"billing-{day}", csv_text(BILLING_COLUMNS, chunks))


@router.get("/venues.csv", response_class=CsvResponse)
def venue_quality(panel: ThePanel, query: Annotated[Day, Query()]) -> Response:
    """A row for each venue that got a slice."""
    day = panel.day_to_report(query.day)
    rows = read_venue_quality(panel.engine, panel.config.get().config, day)
    return _download(f"venues-{day}", csv_text(QUALITY_COLUMNS, [rows]))


@router.get("/execution.csv", response_class=CsvResponse)
def execution(panel: ThePanel, query: Annotated[Day, Query()]) -> Response:
    """A row for each venue and policy that sent it a slice."""
    day = panel.day_to_report(query.day)
    rows = execution_quality(panel.engine, day)
    return _download(f"execution-{day}", csv_text(EXECUTION_COLUMNS, [rows]))
