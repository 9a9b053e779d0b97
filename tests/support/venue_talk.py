"""A venue's FIX messages, through the generic plugin and into the core."""

from sor_hub.model import events
from sor_hub.plugin import FixMessage
from sor_hub.venues.reports import checked
from tests.support.venues import generic, pairs

_USUAL = {"150": "F", "31": "10.25"}


def tell(hub, *texts, placed=None):
    """Each text is an ExecutionReport about the first slice, whose id ID stands for.

    It is a fill at 10.25 unless it says otherwise. A tag with no value is left out.
    """
    placed = placed or hub.slices[0]
    name = placed.request.slice_id
    for text in texts:
        said = dict(pairs(text.replace("=ID", f"={name}")))
        tags = {"11": name} | (_USUAL if "32" in said else {}) | said
        message = FixMessage("8", [(tag, value) for tag, value in tags.items() if value])
        for report in generic().decode(message):
            hub.handle(events.VenueReported, placed.venue, checked(report))


def booked(hub, attempt, session=None):
    """What a session holds if it adds up its own reports, less those that it has refused."""
    held = {}
    for report in hub.reports(attempt, session):
        if report.kind in ("trade", "late_fill"):
            held[report.number] = report.quantity
        elif report.kind in ("correction", "bust"):
            assert report.refers_to in held
            held[report.refers_to] = report.quantity if report.kind == "correction" else 0
    refused = [each.number for each in attempt.reports if each.booking == "refused"]
    return sum(quantity for number, quantity in held.items() if session or number not in refused)
