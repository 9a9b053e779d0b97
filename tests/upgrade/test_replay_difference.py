"""A field that an earlier release did not store cannot differ. Every field that it stored can."""

from datetime import date
from decimal import Decimal
from types import SimpleNamespace

import msgspec
import pytest

from sor_hub.model.allocations import AllocationAction, Share
from sor_hub.model.orders import Side
from sor_hub.model.outputs import ToVenue
from sor_hub.model.venue_messages import Allocate
from sor_hub.pipeline import journal
from sor_hub.pipeline.replay_difference import first_difference

ONE = Decimal(1)


def outputs(mpid="M", shares=1, cross=False):
    terms = (date(2030, 1, 2), "ABC", Side.BUY, mpid, ONE, ONE, (), (Share("A", ONE),) * shares)
    request = Allocate("1A1", AllocationAction.NEW, None, *terms, cross=cross)
    return journal.encode([ToVenue("ALPHA", request)])


@pytest.mark.parametrize(
    ("had_cross", "change", "differs"),
    [
        (False, {}, False),
        (True, {}, True),
        (False, {"mpid": "N"}, True),
        (False, {"shares": 2}, True),
    ],
)
def test_only_what_was_stored_is_compared(had_cross, change, differs):
    stored = msgspec.msgpack.decode(outputs())
    if not had_cross:
        next(each for each in stored[0] if isinstance(each, list)).pop()
    row = SimpleNamespace(batch=1, outputs=journal.encode(stored), inputs=journal.encode([]))
    assert (first_difference(row, outputs(cross=True, **change)) is not None) == differs
