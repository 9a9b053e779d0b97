"""Query parameters that the API and the pages read alike. An empty one counts as left out."""

import re
from datetime import date, datetime
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from control_panel.queries.alerts import NO_VENUE, AlertFilter
from control_panel.queries.reading import MAX_ID, MAX_PAGE_ROWS, PAGE_ROWS
from control_panel.queries.search import Search
from control_panel.severity import Severity
from sor_hub.model.attempts import Outcome
from sor_hub.model.operations import AlertKind
from sor_hub.model.orders import Reason

_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")


def _written_out(given: Any) -> Any:
    """Pydantic would take 20301225 for a count of seconds since 1970."""
    if isinstance(given, str) and not _DATE.match(given):
        raise ValueError("write the date as YYYY-MM-DD")
    return given


def _plausible(moment: datetime) -> datetime:
    if not 1970 <= moment.year <= 9000:
        raise ValueError("the year is out of range")
    return moment


def in_zone(moment: datetime | None, zone: ZoneInfo) -> datetime | None:
    """A time with no offset is in the hub's time zone."""
    return moment and moment.replace(tzinfo=moment.tzinfo or zone)


_Date = Annotated[date, BeforeValidator(_written_out)]
_Moment = Annotated[datetime, BeforeValidator(_written_out), AfterValidator(_plausible)]


class Parameters(BaseModel):
    # A misspelt filter must not pass for a search that matched everything.
    model_config = ConfigDict(extra="forbid", str_strip_whitespace=True, str_max_length=1000)

    @model_validator(mode="before")
    @classmethod
    def _drop_empty(cls, given: Any) -> Any:
        return {key: value for key, value in given.items() if value != ""}


class Paging(Parameters):
    cursor: Annotated[str | None, Field(description="The `next` of the page before.")] = None
    limit: Annotated[int, Field(ge=1, le=MAX_PAGE_ROWS)] = PAGE_ROWS


class OpenPaging(Paging):
    open: Annotated[bool, Field(description="Only those that still need someone.")] = False


AlertIds = Annotated[list[Annotated[int, Field(ge=0, le=MAX_ID)]], Field(max_length=1000)]


class AlertChoice(Parameters):
    open: Annotated[bool, Field(description="Only those that nobody has acknowledged.")] = False
    needs_action: Annotated[bool, Field(description="Only those that need a person now.")] = False
    severity: Severity | None = None
    kind: AlertKind | None = None
    venue: Annotated[
        str | None, Field(pattern=r"^[ -~]+$", description=f"`{NO_VENUE}` is for those with none.")
    ] = None

    def chosen(self, **changes: Any) -> AlertFilter:
        return AlertFilter(**self.model_dump(include={*AlertChoice.model_fields}) | changes)


class AlertPaging(AlertChoice, Paging):
    pass


class AllocationPaging(Paging):
    alloc_id: str | None = None


class Day(Parameters):
    day: Annotated[_Date | None, Field(description="The trading day. Default: today's.")] = None


class Billing(Day):
    to: Annotated[_Date | None, Field(description="The last day, if `day` starts a range.")] = None
    member: Annotated[str | None, Field(description="Either side's member.")] = None
    venue: str | None = None


class BillingPaging(Billing, Paging):
    pass


class TimeSpan(Parameters):
    since: _Moment | None = None
    until: _Moment | None = None


class UnitFilter(Parameters):
    business_unit: Annotated[str, Field(pattern=r"^[ -~]*$")] = ""


class OrderSearch(Paging):
    q: Annotated[str | None, Field(description="Any identifier.")] = None
    cl_ord_id: Annotated[str | None, Field(description="Either side's, or the CrossID.")] = None
    symbol: str | None = None
    member: Annotated[str | None, Field(description="Either side's member.")] = None
    venue: Annotated[str | None, Field(description="A venue that got a slice.")] = None
    outcome: Outcome | None = None
    reason: Reason | None = None
    since: _Moment | None = None
    until: _Moment | None = None
    unknown: Annotated[bool, Field(description="Only those with an unanswered slice.")] = False

    def search(self, zone: ZoneInfo) -> Search:
        since, until = in_zone(self.since, zone), in_zone(self.until, zone)
        filters = self.model_dump(exclude={"q", "since", "until", "cursor", "limit"})
        return Search(identifier=self.q, since=since, until=until, **filters)
