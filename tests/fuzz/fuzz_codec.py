"""Fuzz what a logged-on peer can reach: framing, fields, the session rules and the reader.

    pip install atheris
    python -m tests.fuzz.fuzz_codec -max_total_time=600

An input is tried as raw bytes, and as a script with a message on each line.
"""

import re
from contextlib import suppress

from tests.fuzz.fix_bench import Bench, framed, run

PARTIES = b"453=2|448=BU1|447=D|452=1|802=1|523=X|803=2|448=G|447=D|452=14|"
TERMS = b"55=ABC|65=D|60=NOW|40=2|44=10.25|"
SEEDS = [
    b"35=D|11=A|" + PARTIES + TERMS + b"54=1|38=100|59=4|18=G|20001=P|354=3|355=a|b|",
    b"35=s|548=X|549=1|550=0|552=2|54=1|11=B|%b38=5|54=5|11=S|%b38=5|%b"
    % (PARTIES, PARTIES, TERMS),
    b"35=s|548=X|549=1|550=0|552=0|%b\n35=D|11=A|453=0|%b54=1|38=1|" % (TERMS, TERMS),
    b"35=J|70=A|71=0|73=0|78=0|124=0|453=0|",
    b"35=J|70=A|71=1|72=B|73=1|11=A|37=1|53=3|75=20260101|78=2|79=a|80=1|79=b|80=2|",
    b"35=F|41=A|11=B|60=NOW|\n35=H|11=A|55=A|54=8|790=Q|\n35=g|335=R|336=PING|",
    b"35=BN|37=1|17=1R1|1036=1|\n35=Q|37=1|17=1R1|127=Z|58=no|\n35=P|70=A|793=D|",
    b"35=1|34=4|112=T|\n35=4|34=2|43=Y|122=NOW|123=Y|36=4|\n35=2|7=1|16=0|\n35=5|58=bye|",
    b"35=3|45=1|58=no|\n35=A|34=1|98=0|108=30|141=Y|\n35=4|36=9|\n35=j|372=8|380=0|",
    framed(b"35=0|") + b"noise" + framed(b"35=0|"),
]
_WELL_FORMED = re.compile(rb"(?:[1-9][0-9]*=[^\x01]+\x01)*")


def check_framing(data):
    """Where the packets are cut makes no difference."""
    from sor_hub.fix.codec import parse
    from sor_hub.fix.framing import Framer, Unframeable

    found = []
    for size in (len(data) or 1, 7):
        framer, messages = Framer(), []
        with suppress(Unframeable):
            for at in range(0, len(data), size):
                for message in framer.feed(data[at : at + size]):
                    messages.append(message)
        found.append(messages)
    assert found[0] == found[1]
    for message in found[0]:
        assert int(message[-4:-1]) == sum(message[:-7]) % 256
        assert parse(message.decode("latin-1"))[0][0][0] == "8"


def check_script(data, venue):
    """Nothing is raised, all that is sent is well formed, and all that is read can be stored."""
    import msgspec

    from sor_hub.model.events import AlertRaised, OrderReceived

    bench = Bench(venue)
    lines = [b"35=A|98=0|108=30|", *data.split(b"\n")[:8]]
    bench.play([framed(_with_header(line, n)) for n, line in enumerate(lines, 1)])
    assert _WELL_FORMED.fullmatch(bench.written)
    assert 0 < bench.link.next_in <= 2**31
    for event in bench.events:
        assert b"\\u0000" not in msgspec.json.encode(event).replace(b"\\\\", b"")
        assert not (isinstance(event, AlertRaised) and "failed to read" in event.subject), event
        if isinstance(event, OrderReceived):
            order = event.order
            assert event.fault or (order.quantity > 0 and order.price > 0 and order.business_unit)
            assert max(map(len, (order.reference, *order.key))) < 256


def _with_header(line, number):
    first, _, rest = line.partition(b"|")
    header = {b"34": b"%d" % number, b"49": b"ME1", b"56": b"SOR", b"52": b"NOW"}
    missing = [b"%b=%b|" % pair for pair in header.items() if b"|%b=" % pair[0] not in line]
    return b"".join([first, b"|", *missing, rest])


def check(data):
    check_framing(data)
    check_script(data, venue=False)
    check_script(data, venue=True)


if __name__ == "__main__":
    run(check, SEEDS)
