"""A scriptable engine and venue, on simplefix and plain sockets. They share no code with the hub.

    with Venue("ALPHA") as venue, Engine(hub_port) as engine:    # Engine logs on as ME1
        report = engine.final(engine.order(quantity=300, price="10.25"))
        assert (report[150], report[14]) == ("F", "300")
        assert venue.slices[0][109] == "MPID"

        venue.behaviour = silent               # or fill, reject, cancel, part_fill(100), your own
        cl_ord_id = engine.order(tags={59: 4, 60: None})         # set a tag, or leave one out
        order = venue.wait_for("D", count=2)                     # the second D that it received
        late = venue.fill(order, 100)                            # any report, at any time
        venue.bust(order, late)
        engine.wait_for("8", {11: cl_ord_id, 20011: "Y"})

        engine.disconnect()                    # no Logout; the numbers are kept
        engine.logon()                         # gaps are asked for and answered, both ways

A message is a dict by tag: `message[150]`, `message.get(58)`, `message.all(448)`, `message.type`.
A reader thread answers test requests and resend requests, and puts every message in `received`
(as it came) and each new application message or Reject in `messages` (once, in sequence).
Every wait fails with the last messages after `timeout_s`.
"""

from tests.support.fix_peer.engine import Engine
from tests.support.fix_peer.peer import Message, changed, parties, utc
from tests.support.fix_peer.venue import Venue, cancel, fill, part_fill, reject, silent

__all__ = [
    "Engine",
    "Message",
    "Venue",
    "cancel",
    "changed",
    "fill",
    "part_fill",
    "parties",
    "reject",
    "silent",
    "utc",
]
