"""Running a `FixVenuePlugin`: the hub keeps the session, and the plugin translates."""

import structlog

from sor_hub.fix.codec import Fields, readable, whole_number
from sor_hub.fix.session.actions import Mismatched
from sor_hub.fix.session.alerts import venue_alert
from sor_hub.fix.session.link import Link
from sor_hub.fix.session.machine import Machine
from sor_hub.fix.transport.initiator import Initiator
from sor_hub.model.events import VenueReported
from sor_hub.model.ids import long_id
from sor_hub.model.naming import lost_sign, split_symbol
from sor_hub.model.wire import VENUE_PEER
from sor_hub.plugin import (
    Allocate,
    AllocationAnswered,
    FixMessage,
    FixOptions,
    FixVenuePlugin,
    NotFound,
    Rejected,
    SliceOrder,
    VenueReport,
    VenueRequest,
    ends_slice,
)
from sor_hub.venues.fix_setup import dialling, routing_fields, session_spec, tls_context
from sor_hub.venues.loader import describe
from sor_hub.venues.owed_cancels import OwedCancels
from sor_hub.venues.own_names import OwnNames
from sor_hub.venues.rendering import RESENT_TYPES, render
from sor_hub.venues.reports import checked, unreadable
from sor_hub.venues.sent_requests import SentRequests
from sor_hub.venues.state import VenueState

_OUT_OF_STEP = "it is stopped until its sequence numbers are set"

log = structlog.get_logger()


class _NeverResent:
    """The message types that are gap-filled and not resent.

    A resent slice could trade twice, and a plugin may give its slices any type. So this holds every
    type that is not known to be harmless.
    """

    def __contains__(self, msg_type: object) -> bool:
        return msg_type not in RESENT_TYPES


class FixVenue:
    def __init__(self, plugin: FixVenuePlugin, options: FixOptions, state: VenueState) -> None:
        self.plugin = plugin
        self._state = state
        self._stopping = False
        self._requests = SentRequests()
        self._names = OwnNames()
        self._owed = OwedCancels() if options.max_messages else None
        self._routing = routing_fields(options)
        context, tls = state.context, tls_context(options)
        stored = context.numbers(VENUE_PEER + state.name)
        self._first_generation = stored.generation
        spec = session_spec(options, state.name, context.comp_id, context.partition)
        machine = Machine(spec, stored, never_resend=_NeverResent())
        self.link = Link(machine, context.link_host, self)
        self._initiator = Initiator(
            self.link, dialling(options), tls, options.tls_server_name, state.down
        )

    def start(self) -> None:
        if self.link.out_of_step:
            self._state.down(_OUT_OF_STEP)
        self._initiator.start()

    def resume(self, plugin: FixVenuePlugin) -> None:
        """Carry on after a fault with a new instance of the plugin, in the same FIX session."""
        self.plugin = plugin
        if self.link.active:
            self.on_logon()
        else:
            self._state.down("it is not logged on")

    def send(self, request: VenueRequest) -> bool:
        if self._stopping or not self.link.active:
            return False
        if isinstance(request, SliceOrder) and self._would_wait(request):
            return False
        try:
            message = self.plugin.encode(request)
            if message is None:
                return False
            body = render(message, self._routing)
        except BaseException as error:
            self._state.fail("encode", error)
            return False
        if isinstance(request, SliceOrder) and self._misnames(request, message):
            log.warning(
                "a slice was not sent: its symbol would name another instrument; set a symbology",
                venue=self._state.name,
                symbol=request.symbol,
            )
            return False
        if isinstance(request, SliceOrder):
            self._names.note(request, message)
        self._requests.add(self.link.send(message.type, body), message.type, request)
        if self._owed:
            self._owed.sent(request)
        return True

    def _would_wait(self, order: SliceOrder) -> bool:
        """Whether the slice, its cancel or its reports would be held up while its timeout ran."""
        link = self.link
        if self._owed:
            link.room_kept = self._owed.count_with(order)
        return link.resending or link.behind_gap or link.throttled

    def _misnames(self, order: SliceOrder, message: FixMessage) -> bool:
        """Whether the plugin has written the symbol so that it names another instrument.

        A plugin built on `GenericFix` may send `ABC+` as `ABC`, and the routing filters cannot know
        that.
        """
        symbol = order.symbol
        if order.venue_symbol or symbol.isalpha():
            return False
        tags = dict(message.fields)
        if (tags.get("55"), tags.get("65", "")) != split_symbol(symbol, "plain"):
            return False
        return bool(lost_sign(symbol)) or symbol in self._state.context.refused_when_plain()

    def stop(self) -> None:
        # The venue counts as up until the logout is complete, so that reports which come before
        # then still end their slices.
        self._stopping = True
        self._initiator.stop()
        self.link.logout("the hub is closing the session")

    @property
    def stopped(self) -> bool:
        return not self.link.connected

    def close(self) -> None:
        self._stopping = True
        self._initiator.stop()
        self.link.close()

    # The link's listener

    def on_logon(self) -> None:
        self._requests.restart_if_reused(self.link.next_out)
        if not self._stopping:
            self._state.up(bool(self.plugin.all_or_none))

    def on_logout(self, why: str) -> None:
        why = f"{_OUT_OF_STEP}: {why}" if self.link.out_of_step else why
        self._state.down(why, asked_for=self._stopping or self.link.barred)

    def on_mismatch(self, found: Mismatched) -> None:
        context = self._state.context
        context.submit(venue_alert(self._state.name, self.link.peer, context.partition, found))

    def on_message(self, fields: Fields, tags: dict[str, str], at_us: int) -> None:
        if "58" in tags:
            fields = [(tag, readable(value) if tag == "58" else value) for tag, value in fields]
        if "554" in tags:
            fields = [field for field in fields if field[0] != "554"]
        message = FixMessage(tags["35"], fields)
        name, submit = self._state.name, self._state.context.submit
        try:
            rejects = message.type in ("3", "j")
            for each in self._read_reject(message) if rejects else self.plugin.decode(message):
                report = self._names.in_hubs_form(checked(each, lambda: message.raw))
                if isinstance(report, NotFound) and self._may_lack_reports(report.slice_id, tags):
                    continue  # The slice may have filled.
                submit(VenueReported(at_us, name, report))
                if ends_slice(report):
                    self._requests.ended(report.slice_id)
                    if self._owed:
                        self._owed.settled(report.slice_id)
        except BaseException as error:
            problem = f"the plugin failed in decode: {describe(error)}"
            submit(VenueReported(at_us, name, unreadable(message.raw, problem)))
            self._state.fail("decode", error)

    def _may_lack_reports(self, slice_id: str, tags: dict[str, str]) -> bool:
        """Whether a report from before this message may be in a gap, or was lost in a reset."""
        link = self.link
        out_of_turn = (whole_number(tags.get("34")) or link.next_in) >= link.next_in
        was_reset = link.session.store.generation != self._first_generation
        sent_since = self._requests.has_slice(slice_id)
        return link.spec.reset_on_logon or out_of_turn or (was_reset and not sent_since)

    def _read_reject(self, message: FixMessage) -> list[VenueReport]:
        tags = dict(message.fields)
        text = _reject_text(message.type, tags)
        rejected_type, rejected_id = tags.get("372"), tags.get("379")
        sent_type, request = self._requests.find(tags.get("45", "")) or (None, None)
        if request is not None and rejected_type in (None, "", sent_type):
            if isinstance(request, SliceOrder):
                return [Rejected(request.slice_id, text)]
            if isinstance(request, Allocate):
                return [AllocationAnswered(request.alloc_id, False, text)]
        elif rejected_id and rejected_type in ("D", "s"):
            return [Rejected(long_id(rejected_id), text)]
        elif rejected_id and rejected_type == "J":
            return [AllocationAnswered(rejected_id, False, text)]
        elif rejected_type not in ("F", "H", "Q"):
            return [unreadable(message.raw, f"a reject that matches no request: {text}")]
        # A rejected cancel, query or break request says nothing of what became of the slice.
        log.warning("venue rejected a request", venue=self._state.name, reject=message.raw)
        return []


def _reject_text(msg_type: str, tags: dict[str, str]) -> str:
    kind, reason_tag = ("session", "373") if msg_type == "3" else ("business", "380")
    text = tags.get("58") or f"{kind}-level reject, reason {tags.get(reason_tag, 'not given')}"
    return f"{text} (tag {tags['371']})" if tags.get("371") else text
