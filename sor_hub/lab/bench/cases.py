"""The configurations that the hub is measured under."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sor_hub.lab.bench.client import BUSINESS_UNIT
from sor_hub.lab.counterparties.ports import LOOPBACK

MAX_VENUES = 50
VENUES = [f"V{number:02d}" for number in range(1, MAX_VENUES + 1)]
DIRECT_VENUE = "DIRECT"  # for the client alone: it acknowledges before it fills, as a relay does
_PATIENT_TIMEOUT_MS = 5000
_PATIENT_BUDGET_MS = 10_000


@dataclass(frozen=True)
class Case:
    venues: int = 1
    sessions: int = 1
    instruments: int = 100
    stored_attempts: int = 0
    pairs: int = 1  # each has a partition, with so many sessions and instruments
    # Long deadlines, so that a hiccup of the machine shows as a slow order and not as a lost one.
    patient: bool = True

    def session_names(self, partition: int = 1) -> list[str]:
        return [f"ME{number + 1}" for number in _share(self.sessions, partition)]

    def symbols(self, partition: int = 1) -> list[str]:
        return [_letters(number) for number in _share(self.instruments, partition)]

    def document(self, venue_ports: Mapping[str, int], hub_number: int) -> dict[str, Any]:
        names = VENUES[: self.venues]
        budget = {"budget_ms": {"single": _PATIENT_BUDGET_MS}} if self.patient else {}
        timeout = {"timeout_ms": _PATIENT_TIMEOUT_MS} if self.patient else {}
        options = {"host": LOOPBACK, "sender_comp_id": f"SOR{hub_number}P{{partition}}"}
        partitions = range(1, self.pairs + 1)
        return {
            "hub": {"comp_id": "SOR"},
            "sessions": {
                name: budget | {"partitions": [each]}
                for each in partitions
                for name in self.session_names(each)
            },
            "tiers": {"leg_in": [names]},
            "venues": {n: timeout | {"options": options | {"port": venue_ports[n]}} for n in names},
            "business_units": {BUSINESS_UNIT: {"mpids": dict.fromkeys(names, "MPID")}},
            "instruments": {
                symbol: {"partition": each} for each in partitions for symbol in self.symbols(each)
            },
        }


def _share(size: int, partition: int) -> range:
    return range(size * (partition - 1), size * partition)


def _letters(number: int) -> str:
    return "".join(chr(ord("A") + number // 26**place % 26) for place in (3, 2, 1, 0))
