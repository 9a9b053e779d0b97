"""Every kind of request to a venue, and QuickFIX's verdict on a message."""

from itertools import product

from msgspec.structs import replace

from sor_hub.fix.codec import frame
from sor_hub.plugin import AllocationAction, Side
from tests.support.stock_quickfix import validated
from tests.support.venues import ALLOCATION, BREAK, CANCEL, CROSS, EXECUTION, QUERY, ROOT, SLICE

SHARED = ROOT.parent / "shared"


def every_request(**terms):
    for order, side, flags in product(
        (SLICE, CROSS), (Side.SELL, Side.SELL_SHORT, Side.SELL_SHORT_EXEMPT), range(4)
    ):
        sides = {"seller_side" if order is CROSS else "side": side}
        sides |= terms
        order = replace(order, symbol="ABC.D", all_or_none=flags & 1, post_only=flags & 2, **sides)
        yield order
        for order_id in ("", "V1"):
            yield replace(CANCEL, slice=order, order_id=order_id)
            yield replace(QUERY, slice=order, order_id=order_id)
            execution = replace(EXECUTION, order_id=order_id)
            yield replace(BREAK, slice=order, execution=execution, sell_side=bool(order_id))
    executions = (EXECUTION, replace(EXECUTION, slice_id="1S2", order_id="", exec_id="E2"))
    for action in AllocationAction:
        ref = None if action is AllocationAction.NEW else "1A1"
        yield replace(ALLOCATION, action=action, ref_alloc_id=ref, executions=executions, **terms)
    yield replace(ALLOCATION, action=AllocationAction.CANCEL, executions=(), shares=(), **terms)


def validate(dictionary, version, fields):
    (_, kind), *body = fields
    content = f"35={kind}\x0134=2\x0149=SOR\x0152=20261221-10:00:00\x0156=V\x01"
    content += "".join(f"{tag}={value}\x01" for tag, value in body)
    validated(frame(version, content).decode(), dictionary)
