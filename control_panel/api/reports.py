"""The reports, as CSV."""

from collections.abc import Iterator
from itertools import chain
from typing import Annotated

from fastapi import APIRouter, Depends, Path, Query, Response
from fastapi.responses import StreamingResponse

from control_panel.access.guard import require
from control_panel.formats import csv_text
from control_panel.panel import ThePanel
from control_panel.parameters import Billing, Day
from control_panel.queries.billing import BILLING_COLUMNS, billing_chunks
from control_panel.queries.billing_totals import TOTALS_COLUMNS, billing_totals
from control_panel.queries.execution import EXECUTION_COLUMNS, execution_quality
from control_panel.queries.reading import MAX_ID, reading
from control_panel.queries.reconciliations import DIFFERENCE_COLUMNS, all_differences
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
def billing(panel: ThePanel, query: Annotated[Billing, Query()]) -> Response:
    """One row for each fill."""
    chosen = panel.select_billing(query)
    chunks = billing_chunks(panel.engine, chosen)
    return _download(f"billing-{chosen.name}", csv_text(BILLING_COLUMNS, chunks))


@router.get("/billing-totals.csv", response_class=CsvResponse)
def totals(panel: ThePanel, query: Annotated[Billing, Query()]) -> Response:
    """A row for each member and venue, with its shares, value and fees."""
    chosen = panel.select_billing(query)
    rows = billing_totals(panel.engine, chosen)
    return _download(f"billing-totals-{chosen.name}", csv_text(TOTALS_COLUMNS, [rows]))


@router.get("/reconciliations/{id}.csv", response_class=CsvResponse)
def reconciliation(panel: ThePanel, id: Annotated[int, Path(ge=0, le=MAX_ID)]) -> Response:
    """A row for each difference that a reconciliation found."""
    with reading(panel.engine) as connection:
        rows = all_differences(connection, id)
    return _download(f"reconciliation-{id}", csv_text(DIFFERENCE_COLUMNS, [rows]))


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
