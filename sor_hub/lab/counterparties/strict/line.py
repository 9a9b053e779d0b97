"""A client's session at a strict venue: the session layer, with an exchange's rules on top."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import Callable

from sor_hub.fix.codec import SOH, whole_number, wire_text
from sor_hub.lab.counterparties.session import Message, Session, Wire
from sor_hub.lab.counterparties.strict.rules import (
    BAD_COMP_ID,
    BAD_VALUE,
    OTHER,
    Fault,
    Rules,
    first_fault,
)

MAX_THROTTLED = 100_000
_SESSION_TYPES = frozenset("012345A")
_REFUSED = "refused"  # stands in for a faulty message's type, so that it only takes its number
_NOT_RESENT = ("0", "", "")  # kept as a Heartbeat is, so that a resend fills over it

Complain = Callable[[Message, str], None]


def fields(template: str, **values: object) -> str:
    return template.replace("|", SOH).format(**values)


class Line(Session):
    """`on_request` is given each order and cancel in sequence, with its fault if it has one."""

    def __init__(
        self,
        rules: Rules,
        client: str,
        on_request: Callable[["Line", Message, Fault | None], None],
        on_down: Callable[["Line"], None],
        complain: Complain,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        super().__init__(rules.version, rules.comp_id, client, lambda _, each: self._deliver(each))
        self.rules, self._now = rules, clock
        self._on_request, self._on_down, self._complain = on_request, on_down, complain
        self.port = ""  # "primary" or "backup"
        self.settings = "10T" if rules.cancel_on_disconnect else "00T"  # in the form of tag 96
        self.throttled = False
        self._schema = ""
        self._after_request = self._expected_next = 1
        self._arrived: Message = {}
        self._strikes: Counter[tuple[str, str]] = Counter()
        self._locked_until: dict[str, float] = {}
        self._read_at: deque[float] = deque(maxlen=rules.throttle.messages if rules.throttle else 0)
        self._queue: deque[Message] = deque()
        self._timer: asyncio.TimerHandle | None = None

    @property
    def cancels_on_disconnect(self) -> bool:
        return self.settings[0] != "0"

    def locked(self, port: str) -> bool:
        return port in self._locked_until and self._now() < self._locked_until[port]

    def strike(self, port: str, what: str, message: Message) -> None:
        """Count a logon attempt or a session reject towards the lock-out."""
        self._strikes[port, what] += 1
        lockout = self.rules.lockout
        if lockout and self._strikes[port, what] >= lockout.after:
            self._strikes = Counter({k: n for k, n in self._strikes.items() if k[0] != port})
            self._locked_until[port] = self._now() + lockout.seconds
            words = f"the {port} port is locked for {lockout.seconds:g} s"
            self._complain(message, f"{words}, after {lockout.after} {what}")
            if self.port == port:
                self._drop("locked out")

    def expected_at(self, port: str) -> int:
        moved = self.port not in ("", port) and self.rules.backup_forgets_admin
        return self._after_request if moved else self.next_in

    def move_to(self, port: str, logon: Message) -> None:
        """Make ready for a Logon that has passed its checks. It ends any other connection."""
        self.end(f"logged on at the {port} port")
        self.next_in, self.port = self.expected_at(port), port
        self._route = _route(logon, self.rules)
        self._schema = logon.get("1408", "")
        if "96" in self.rules.messages["A"].defined and (asked := logon.get("96")):
            self.settings = max(asked[0], self.settings[0]) + asked[1:]  # it is never lowered

    def end(self, why: str) -> None:
        if self.wire is not None:
            self._refuse(why)

    def refusal(self, logon: Message, fault: Fault) -> Session:
        """A session that answers a bad Logon and hangs up, leaving any other connection alone."""
        if fault.tag == "34" and self.rules.rejects_too_low:
            kind, body = "3", self._reject_body(logon, fault)
        else:
            status = "5" if fault.tag in ("553", "554") else "4"
            kind, body = "5", self._logout_body(fault.words, status)
        refusal = _Refusal(self.version, _route(logon, self.rules), self.next_out, kind, body)
        self._kept.append(_NOT_RESENT)
        self.next_out += 1
        return refusal

    def reject(self, message: Message, fault: Fault) -> None:
        self._complain(message, fault.words)
        self.send("3", self._reject_body(message, fault))
        self._kept[-1] = _NOT_RESENT
        self.strike(self.port, "session rejects", message)

    def over_rate(self) -> bool:
        """Whether the throttle has no room for one more message. If it has, that is counted."""
        throttle, now = self.rules.throttle, self._now()
        if throttle is None:
            return False
        if len(self._read_at) == throttle.messages and now < self._read_at[0] + throttle.window_s:
            return True
        self._read_at.append(now)
        return False

    def log_on(self, heartbeat_s: int, *, reset: bool = False, password: str | None = None) -> None:
        self._heartbeat_s, self._logon_number = heartbeat_s, self.next_out
        known = {"settings": self.settings, "client": self.target, "schema": self._schema}
        extra = fields(self.rules.replies.logon, expected=self._expected_next, **known)
        self.send("A", f"98=0{SOH}108={heartbeat_s}{SOH}{extra}")

    def log_out(self, text: str = "") -> None:
        if self.wire is not None and not self._sent_logout:
            self._sent_logout = True
            self.send("5", self._logout_body(text, "4" if text else "0"))

    def detach(self) -> None:
        was_on = self.logged_on
        super().detach()
        self._queue.clear()
        self.throttled = False
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        if was_on:
            self._on_down(self)

    def receive(self, messages: list[Message]) -> None:
        self._queue.extend(messages)
        if len(self._queue) > MAX_THROTTLED:
            self._complain(messages[-1], f"over {MAX_THROTTLED} messages wait at the throttle")
            self._refuse("too many messages")
        elif self._timer is None:
            self._read()

    def _read(self) -> None:
        throttle, self._timer = self.rules.throttle, None
        with self.batch():
            while self._queue:
                if throttle and throttle.excess == "queue" and self.over_rate():
                    if not self.throttled:
                        limit = f"{throttle.messages} messages in {throttle.window_s:g} s"
                        self._complain(self._queue[0], f"it is throttled, for more than {limit}")
                    self.throttled = True
                    wait_s = throttle.window_s / 10
                    self._timer = asyncio.get_running_loop().call_later(wait_s, self._read)
                    return
                super().receive([self._vetted(self._queue.popleft())])
        self.throttled = False

    def _vetted(self, message: Message) -> Message:
        self._arrived = message
        if self.logged_on and message["35"] in _SESSION_TYPES and self._fault(message):
            return {**message, "35": _REFUSED, _REFUSED: message["35"]}
        return message

    def _fault(self, message: Message) -> Fault | None:
        for tag, wanted in (("8", self.version), ("49", self.target), ("56", self.sender)):
            if message.get(tag) != wanted:
                return Fault(tag, BAD_COMP_ID, f"tag {tag} must be {wanted}")
        if message["35"] == "A":
            return Fault("35", OTHER, "the session is already logged on")
        fault, widest = first_fault(self.rules, message), self.rules.max_resend
        if fault is None and widest and message["35"] == "2":
            asked = (int(message["16"]) or self.next_out - 1) - int(message["7"]) + 1
            if asked > widest:
                return Fault("16", BAD_VALUE, f"a resend is of at most {widest}, not {asked}")
        return fault

    def _deliver(self, message: Message) -> None:
        message = _as_it_came(message)
        kind, fault = message["35"], self._fault(message)
        if kind in ("D", "F"):
            self._after_request = self.next_in
        if fault and fault.tag == self.rules.drops_for:
            self._complain(message, fault.words)
            self._drop(fault.words)
        elif kind in ("D", "F") and (fault is None or self._is_business(message, fault)):
            self._on_request(self, message, fault)
        elif fault:
            self.reject(message, fault)
        elif kind in ("3", "j"):
            why = message.get("58", "no reason given")
            self._complain(message, f"the client rejected message {message.get('45')}: {why}")

    def _is_business(self, message: Message, fault: Fault) -> bool:
        """Whether the answer is an order reject or a cancel reject, and not a session reject."""
        if fault.tag in self.rules.header.defined and fault.tag != "115":
            return False
        coded = message["35"] == "D" and f"no {fault.tag}" in self.rules.replies.codes
        return fault.reason == BAD_VALUE or (coded and fault.tag not in message)

    def _take_logon(self, message: Message, number: int) -> None:
        self._expected_next = self.next_in + (number == self.next_in)
        self.log_on(int(message["108"]))
        self.logged_on = True
        self.logons += 1
        self._hold(number, None)

    def _hold(self, number: int, message: Message | None) -> None:
        if self.rules.holds_early or number == self.next_in:
            super()._hold(number, message)
        elif self.next_in > self._asked_to:
            self._asked_to = number
            self.send("2", f"7={self.next_in}{SOH}16=0{SOH}")

    def _refuse_as_too_low(self, number: int) -> None:
        fault = too_low(number, self.next_in)
        message = _as_it_came(self._arrived)
        if self.rules.rejects_too_low:
            self.reject(message, fault)
            self._drop(fault.words)
        else:
            self._complain(message, fault.words)
            self._refuse(fault.words)

    def _reject_body(self, message: Message, fault: Fault) -> str:
        about = f"371={fault.tag}{SOH}" if whole_number(fault.tag) else ""
        template = "45={number}|{about}372={kind}|58={words:.100}|"
        return fields(
            template + self.rules.replies.session_reject,
            number=message.get("34"),
            about=about,
            kind=message["35"] or "?",
            words=wire_text(fault.words),
            reason=fault.reason,
            expected=self.next_in,
        )

    def _logout_body(self, words: str, status: str) -> str:
        template = ("58={words:.100}|" if words else "") + self.rules.replies.logout
        return fields(template, words=wire_text(words), status=status, expected=self.next_in)


class _Refusal(Session):
    def __init__(self, version: str, route: str, number: int, kind: str, body: str) -> None:
        super().__init__(version, "", "", lambda *_: None)
        self._route, self.next_out, self._answer = route, number, (kind, body)

    def attach(self, wire: Wire) -> None:
        super().attach(wire)
        self.logged_on = True
        self.send(*self._answer)
        self._drop("")


def too_low(number: int, expected: int) -> Fault:
    return Fault("34", OTHER, f"MsgSeqNum is {number}, which is below the {expected} expected")


def _as_it_came(message: Message) -> Message:
    return {**message, "35": message[_REFUSED]} if _REFUSED in message else message


def _route(logon: Message, rules: Rules) -> str:
    """The header's middle. SubIDs that the venue requires come back swapped."""
    swapped = (("50", "57"), ("57", "50")) if "50" in rules.header.required else ()
    subs = "".join(f"{ours}={logon[its]}{SOH}" for ours, its in swapped if logon.get(its))
    return f"{SOH}49={rules.comp_id}{SOH}56={logon['49']}{SOH}{subs}34="
