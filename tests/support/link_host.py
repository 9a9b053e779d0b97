"""A stand-in for the runtime around FIX links: a loop in a thread, and commits kept in memory."""

import asyncio
import threading

import uvloop

from sor_hub.clock import now_us
from sor_hub.fix.session.link import Link
from sor_hub.fix.session.machine import Machine
from sor_hub.fix.spec import SessionSpec
from sor_hub.fix.transport.acceptor import Acceptor
from sor_hub.fix.transport.dialling import Dialling
from sor_hub.fix.transport.initiator import Initiator
from sor_hub.fix.upstream.session import UpstreamSession
from sor_hub.model.attempts import Report, ReportKind
from sor_hub.model.config import Hub, Session
from sor_hub.model.events import OrderReceived
from sor_hub.model.outputs import Reported
from sor_hub.model.wire import SequenceNumbers
from sor_hub.settings import Settings
from tests.support.waiting import free_port, wait_until

PAGE_ROWS = 3


class Heard:
    """A venue link's listener."""

    def __init__(self):
        self.logons = 0
        self.logouts, self.messages, self.failures = [], [], []
        self.mismatches = []
        self.when_logged_on = lambda: None

    def on_logon(self):
        self.logons += 1
        self.when_logged_on()

    def on_logout(self, why):
        self.logouts.append(why)

    def on_mismatch(self, mismatch):
        self.mismatches.append(mismatch)

    def on_message(self, fields, tags, at_us):
        self.messages.append(tags)


class Host:
    """`numbers` and `traffic` are its database. A successor given them takes over."""

    def __init__(self, predecessor=None):
        self.numbers = dict(predecessor.numbers) if predecessor else {}
        self.traffic = list(predecessor.traffic) if predecessor else []
        self.port = predecessor.port if predecessor else free_port()
        self.caught_up, self.congested, self.stalled = True, False, False
        self.reserve = 4
        self.events, self.errors, self.links = [], [], []
        self.sessions = {}
        self.on_event = lambda event: None
        self._closers = []
        self._due = False
        self._loop = uvloop.new_event_loop()
        self._loop.set_exception_handler(lambda _, context: self.errors.append(context))
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self.call(self._loop_delay)

    def call(self, function, *arguments, **keywords):
        """Run a function on the loop, and return its result."""

        async def run():
            result = function(*arguments, **keywords)
            return await result if asyncio.iscoroutine(result) else result

        return asyncio.run_coroutine_threadsafe(run(), self._loop).result(30)

    def close(self):
        """As a crash does: with no Logout and no last commit."""
        if self._loop.is_closed():
            return
        self.call(self._shut)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        assert not self.errors

    async def _shut(self):
        self.stalled = True
        for close in [*self._closers, *(link.close for link in self.links)]:
            close()
        await asyncio.gather(
            *(asyncio.all_tasks() - {asyncio.current_task()}), return_exceptions=True
        )
        await asyncio.sleep(0)

    def upstream(self, name="ME1", **settings):
        numbers = self.numbers.get(name, SequenceNumbers(name))
        unwritten = b"".join(row.sent for row in self._rows(name, numbers.generation))
        arguments = (
            name,
            Hub(comp_id="SOR"),
            Session(**settings),
            numbers,
            unwritten,
            self,
            self._submit,
        )
        session = self.sessions[name] = self.call(UpstreamSession, *arguments)
        self.links.append(session.link)
        return session

    def open_acceptor(self, **settings):
        acceptor = Acceptor(Settings(fix_port=self.port, **settings), self.sessions.get)
        self.call(acceptor.open)
        self._closers.append(acceptor.close)
        return acceptor

    def venue_link(self, venue, tls=None, server_name=None, heard=None, **options):
        """A link that keeps connected to a test venue. Its listener is a `Heard`."""
        spec = SessionSpec(venue.version, "SOR", venue.name, **{"heartbeat_s": 30, **options})
        peer, heard = f"venue:{venue.name}", heard or Heard()
        numbers = self.numbers.get(peer, SequenceNumbers(peer))
        link = self.call(lambda: Link(Machine(spec, numbers, never_resend={"D", "s"}), self, heard))
        self.links.append(link)
        failed = heard.failures.append
        initiator = Initiator(
            link, Dialling([("127.0.0.1", venue.port)], 0.02, 0.02), tls, server_name, failed
        )
        self._closers.append(initiator.stop)
        self.call(initiator.start)
        return link

    def found(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    def wait_for(self, kind, count=1):
        return wait_until(lambda: self.found(kind)[count - 1 :], f"{kind.__name__} {count}")[0]

    def send(self, output):
        self.call(self.sessions[output.session].send, output)
        self.call(self.wake)

    def acknowledge(self, event):
        """For `on_event`: an ACK for each order, or a NAK for its fault."""
        if isinstance(event, OrderReceived):
            kind = ReportKind.NAK if event.fault else ReportKind.ACK
            report = Report(0, kind, event.at_us, text=event.fault or "")
            output = Reported(event.order.session, len(self.events), event.order, report)
            self.sessions[output.session].send(output)

    def resume(self):
        self.stalled = False
        self.call(self.wake)

    # What links call

    def arrival_us(self):
        return now_us()

    def wake(self):
        if not self._due:
            self._due = True
            self._loop.call_soon(self._commit)

    async def read_sent(self, peer, generation, first, last):
        rows = [row for row in self._rows(peer, generation) if row.last_out >= first]
        covered = rows[PAGE_ROWS - 1].last_out if len(rows) > PAGE_ROWS else last
        return b"".join(row.sent for row in rows[:PAGE_ROWS]), covered

    def _rows(self, peer, generation):
        return [row for row in self.traffic if (row.peer, row.generation) == (peer, generation)]

    def _submit(self, event):
        self.events.append(event)
        self.on_event(event)
        self.wake()

    def _commit(self):
        self._due = False
        if self.stalled:
            return
        for link in self.links:
            numbers, traffic = link.seal(self.reserve)
            self.traffic += traffic
            if numbers is not None:
                self.numbers[link.peer] = numbers
        for link in self.links:
            link.release()

    def _loop_delay(self):
        self._loop.call_later(0.02, self._loop_delay)
        for link in self.links:
            link.tick()
