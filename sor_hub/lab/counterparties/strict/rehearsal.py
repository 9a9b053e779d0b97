"""A strict venue for a user to rehearse against: its configuration, and the lines that steer it."""

import asyncio
from collections.abc import Callable
from decimal import Decimal

import tomli_w

from sor_hub.lab.counterparties.console import run_until_stopped, say
from sor_hub.lab.counterparties.strict.venue import StrictVenue
from sor_hub.model.errors import HubError
from sor_hub.model.numbers import parse_decimal

USAGE = (
    "say: answer fill|part|rest|hold|reject, release [fill|part|rest|reject], fill [CLORDID], "
    "bust [EXECID], correct PRICE [EXECID], disconnect, stop-primary, new-day or status"
)
PASSWORD_VARIABLE = "REHEARSAL_PASSWORD"
_CLIENT = "FIRM01"


def venue_table(venue: StrictVenue, host: str) -> str:
    """What the hub's configuration needs, beyond the profile, to reach this venue."""
    options: dict[str, object] = {
        "host": host,
        "port": venue.port,
        "backups": [f"{f'[{host}]' if ':' in host else host}:{venue.backup_port}"],
        "sender_comp_id": _CLIENT,
        "target_comp_id": venue.comp_id,
    }
    if "50" in venue.rules.header.required:
        options |= {"sender_sub_id": "DESK", "target_sub_id": "TEST"}
    if "554" in venue.rules.messages["A"].required:
        options |= {"username": _CLIENT, "password_env": PASSWORD_VARIABLE}
    table = {"profile": venue.profile, "symbology": venue.rules.symbology, "options": options}
    return tomli_w.dumps({"venues": {venue.profile.upper(): table}})


class Rehearsal:
    def __init__(self, venue: StrictVenue) -> None:
        self._venue = venue
        self._complaints = 0
        venue.on_complaint = self._tell

    async def play(self, host: str, port: int, backup_port: int) -> None:
        """Until SIGINT or SIGTERM."""
        try:
            await self._venue.start(host, port, backup_port)
            say("Put this in the hub's configuration, and set `symbology` under [hub]:\n")
            say(venue_table(self._venue, host))
            if "554" in self._venue.rules.messages["A"].required:
                say(f"Give the hub any password in {PASSWORD_VARIABLE}.")
            say(f"To steer the venue, {USAGE}")
            await run_until_stopped(self)
        finally:
            self._venue.stop()

    async def run(self) -> None:
        await asyncio.Event().wait()

    def obey(self, line: str) -> str:
        verb, *words = line.split() or [""]
        venue = self._venue
        if (verb, words) == ("status", []):
            return self.status()
        verbs: dict[str, tuple[Callable[..., object], tuple[int, ...]]] = {
            "answer": (venue.answer, (len(words),)),
            "release": (venue.release, (0, 1)),
            "fill": (venue.fill, (0, 1)),
            "bust": (venue.bust, (0, 1)),
            "correct": (lambda price, *fill: venue.correct(_price(price), *fill), (1, 2)),
            "disconnect": (venue.disconnect, (0,)),
            "stop-primary": (venue.stop_primary, (0,)),
            "new-day": (venue.new_day, (0,)),
        }
        if verb not in verbs or len(words) not in verbs[verb][1]:
            raise HubError(USAGE)
        verbs[verb][0](*words)
        return f"ok: {' '.join([verb, *words])}"

    def status(self) -> str:
        venue, port = self._venue, self._venue.logged_on_at
        where = f"logged on at the {port} port" if port else "not logged on"
        counts = f"live orders {len(venue.live)}, fills {len(venue.fills)}"
        return f"{where}, {counts}, complaints {self._complaints}"

    def faults(self) -> set[str]:
        return set()

    def _tell(self, complaint: object) -> None:
        self._complaints += 1
        say(f"complaint: {complaint}")


def _price(text: str) -> Decimal:
    try:
        return parse_decimal(text)
    except ValueError as error:
        raise HubError(str(error)) from error
