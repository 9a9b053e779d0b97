"""One FIX link with no socket, and the fuzzer that drives it.

The hub is imported inside functions, so that `run` can instrument it first.
"""

import asyncio
import sys
import tempfile
import time
from functools import cache
from pathlib import Path


def framed(content):
    """A whole message, from fields written with "|", and NOW for the time."""
    now = time.strftime("%Y%m%d-%H:%M:%S", time.gmtime()).encode()
    content = content.replace(b"|", b"\x01").replace(b"NOW", now)
    data = b"8=FIX.4.4\x019=%d\x01%b" % (len(content), content)
    return b"%b10=%03d\x01" % (data, sum(data) % 256)


@cache
def _loop():
    return asyncio.new_event_loop()


class Bench:
    """The link's host and transport, and a venue link's listener. It NAKs every order."""

    caught_up, congested = True, False

    def __init__(self, venue=False):
        from sor_hub.fix.session.link import Link
        from sor_hub.fix.session.machine import Machine
        from sor_hub.fix.spec import SessionSpec
        from sor_hub.fix.upstream.session import UpstreamSession
        from sor_hub.model.config import Hub, Session
        from sor_hub.model.wire import SequenceNumbers

        self.events, self.written, self._stored = [], b"", b""
        if venue:
            self.link = Link(
                Machine(SessionSpec("FIX.4.4", "SOR", "ME1", 30), SequenceNumbers("V")), self, self
            )
        else:
            arguments = (Session(), SequenceNumbers("ME1"), b"", self, self._submit)
            self.session = UpstreamSession("ME1", Hub(comp_id="SOR"), *arguments)
            self.link = self.session.link

    def play(self, packets):
        _loop().run_until_complete(self._play(packets))

    async def _play(self, packets):
        self.link.attach(self, "fuzzer")
        for packet in packets:
            self.link.feed(packet, self.link.arrival_us())
            while self.link.holding:
                self.link.feed(b"", self.link.arrival_us())
            self._stored += b"".join(row.sent for row in self.link.seal()[1])
            self.link.release()
            self.link.tick()
            await asyncio.sleep(0)
        self.link.close()

    def _submit(self, event):
        from sor_hub.model.attempts import Report, ReportKind
        from sor_hub.model.events import OrderReceived
        from sor_hub.model.outputs import Reported

        self.events.append(event)
        if isinstance(event, OrderReceived):
            report = Report(0, ReportKind.NAK, event.at_us, text=event.fault or "")
            self.session.send(Reported("ME1", 1, event.order, report))

    async def read_sent(self, peer, generation, first, last):
        return self._stored, last

    def arrival_us(self):
        return time.time_ns() // 1000

    def write(self, data):
        self.written += data

    def is_closing(self):
        return False

    def get_write_buffer_size(self):
        return 0

    def _nothing(self, *arguments):
        return None

    wake = on_logon = on_logout = on_mismatch = on_message = _nothing
    abort = close = get_extra_info = _nothing


def run(check, seeds):
    import atheris
    import structlog

    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(50))
    with atheris.instrument_imports(include=["sor_hub"]):
        import sor_hub.fix.transport.admission  # noqa: F401
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([*sys.argv, corpus], check)
        atheris.Fuzz()
