"""An engine's, application's or drop copy's session: messages in as events, outputs out."""

import re
from collections.abc import Callable
from dataclasses import replace

import structlog

from sor_hub.clock import now_us
from sor_hub.fix.codec import Fields, Tags, readable, wire_text
from sor_hub.fix.faults import Flaw, Malformed, quoted
from sor_hub.fix.names import label
from sor_hub.fix.reply_to import reply_to
from sor_hub.fix.session.actions import Mismatched
from sor_hub.fix.session.alerts import engine_alert
from sor_hub.fix.session.link import Link, LinkHost
from sor_hub.fix.session.machine import Machine
from sor_hub.fix.spec import SessionSpec
from sor_hub.fix.upstream.reading import is_read, read, text_in
from sor_hub.fix.upstream.sender import Sender
from sor_hub.fix.upstream.writing import Writer
from sor_hub.model.config import Hub, Session
from sor_hub.model.events import AlertRaised, Event, SessionDown, SessionUp
from sor_hub.model.operations import AlertKind
from sor_hub.model.outputs import Reported, ServiceAnnounced, UpstreamOutput
from sor_hub.model.wire import SequenceNumbers

# Each allocation message costs a commit and a database look-up, so a session's next message is not
# read until the hub has handled this one.
_ONE_AT_A_TIME = ("J", "P")
# The types that some version of FIX defines, and those that it leaves to users.
_FIX_TYPE = re.compile(r"[0-9A-HJ-NP-TV-Za-z]|[A-E][A-Z]|U[!-~]*")
_REFUSALS = {"3": "Reject", "j": "BusinessMessageReject"}
_REFUSAL_TAGS = ("45", "372", "371", "373", "379", "380")

log = structlog.get_logger()


class UpstreamSession:
    def __init__(
        self,
        name: str,
        hub: Hub,
        settings: Session,
        numbers: SequenceNumbers,
        unwritten: bytes,
        host: LinkHost,
        submit: Callable[[Event], None],
        carried_tags: frozenset[str] = frozenset(),
    ) -> None:
        self.name = name
        self._submit = submit
        self._up = False
        self._mismatch_alerted = False  # Only one alert is raised until the session next logs on.
        spec = SessionSpec(settings.version, hub.comp_id, name)
        machine = Machine(spec, numbers, unwritten=unwritten, follows_logon=self._was_unsolicited)
        self.link = Link(machine, host, self)
        self.configure(hub, settings, carried_tags)

    def can_follow(self, hub: Hub, settings: Session) -> bool:
        """Whether it can take these settings with no logout."""
        spec = self.link.spec
        return (spec.version, spec.sender_comp_id) == (settings.version, hub.comp_id)

    def configure(
        self, hub: Hub, settings: Session, carried_tags: frozenset[str] = frozenset()
    ) -> None:
        self.settings = settings
        self._sender = Sender.of(self.name, settings, hub, carried_tags)
        self._writer = Writer(self._sender.version, self._sender.standard)
        self.link.session.spec = replace(self.link.spec, reset_on_logon=settings.reset_on_logon)

    def send(self, output: UpstreamOutput) -> None:
        msg_type, body = self._writer.write(output)
        routing = self.link.session.logon_reply_to if _is_unsolicited(output) else output.reply_to
        repeat = isinstance(output, Reported) and output.repeat
        self.link.send(msg_type, routing + body, poss_resend=repeat)

    def _was_unsolicited(self, msg_type: str, body: str) -> bool:
        """Whether a stored message answers no request, as `_is_unsolicited` says of an output.

        The hub rejects (39=8) whatever a drop copy asks for, so any other report to it is a copy.
        """
        if msg_type == "8":
            return self.settings.role == "drop_copy" and "\x0139=8\x01" not in body
        return msg_type == "h" and "\x01325=Y\x01" in body

    def on_logon(self) -> None:
        self._up, self._mismatch_alerted = True, False
        log.info("session logged on", session=self.name)
        self._submit(SessionUp(now_us(), self.name))

    def on_logout(self, why: str) -> None:
        log.info("session disconnected", session=self.name, why=why)
        if self._up:
            self._up = False
            self._submit(SessionDown(now_us(), self.name))

    def on_mismatch(self, found: Mismatched) -> None:
        if not self._mismatch_alerted:
            self._mismatch_alerted = True
            self._submit(engine_alert(self.name, found))

    def on_message(self, fields: Fields, tags: Tags, at_us: int) -> None:
        msg_type = tags["35"]
        if is_read(self._sender, msg_type):
            try:
                event = read(self._sender, fields, tags, at_us)
            except Malformed as fault:
                self.link.reject(tags, fault)
                return
            except Exception as error:
                # Reject the message so that it counts as received. Otherwise the peer would resend
                # it at every logon, and the session could never get past it.
                self._reject_unread(tags, error, at_us)
                return
            if event is not None:
                self._submit(event)
                if msg_type in _ONE_AT_A_TIME:
                    self.link.holding = True
        elif msg_type in _REFUSALS:
            # Never answered, or two sides could reject each other's rejects for ever.
            self._submit(self._refusal_alert(tags, at_us))
        elif not _FIX_TYPE.fullmatch(msg_type):
            problem = f"is not a type of message in FIX: {quoted(msg_type)}"
            self.link.reject(tags, Malformed(Flaw.MSG_TYPE, "35", problem))
        else:
            text = wire_text(f"{label('35')} {quoted(msg_type)} is not supported")
            body = f"45={int(tags['34'])}\x01372={msg_type[:8]}\x01380=3\x0158={text}\x01"
            self.link.send("j", reply_to(tags) + body)

    def _reject_unread(self, tags: Tags, error: Exception, at_us: int) -> None:
        log.exception("message could not be read", session=self.name, number=tags["34"])
        problem = "names a message that the hub failed to read"
        self.link.reject(tags, Malformed(Flaw.OTHER, "35", problem))
        subject = f"The hub failed to read a message from {self.name}"
        body = (
            f"Message {int(tags['34'])}, of type {tags['35']}, got a Reject and had no effect. "
            f"The fault is the hub's: {error!a:.500}"
        )
        self._submit(AlertRaised(at_us, AlertKind.REFUSED_MESSAGE, subject, body))

    def _refusal_alert(self, tags: Tags, at_us: int) -> AlertRaised:
        lines = [f"{self.name} answered a message from the hub with {_REFUSALS[tags['35']]}."]
        lines += [f"{label(t)}: {readable(tags[t][:128])}" for t in _REFUSAL_TAGS if t in tags]
        lines.append(f"{label('58')}: {text_in(tags) or 'none'}")
        subject = f"Session {self.name} refused a message"
        return AlertRaised(at_us, AlertKind.REFUSED_MESSAGE, subject, "\n".join(lines))


def _is_unsolicited(output: UpstreamOutput) -> bool:
    if isinstance(output, Reported):
        return output.copy
    return isinstance(output, ServiceAnnounced) and output.request_id is None
