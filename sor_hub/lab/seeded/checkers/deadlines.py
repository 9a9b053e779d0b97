"""Each order gets its final report within its budget, however long the look-ups take."""

from collections.abc import Callable

from sor_hub.lab.seeded.database import Database
from sor_hub.lab.seeded.violation import Violation
from sor_hub.model.attempts import Attempt
from sor_hub.model.batch import Changes

_GRACE_US = 25_000  # for a tick's lag, the commit that is under way, and the report's own


class Deadlines:
    def __init__(self, database: Database, now_us: Callable[[], int]) -> None:
        self._database = database
        self._now_us = now_us
        self._stalls: list[tuple[int, int]] = []
        self._acknowledged_us: dict[int, int] = {}
        self._ended_us: dict[int, int] = {}
        database.watchers.append(self._committed)

    def excuse(self, from_us: int, for_us: int) -> None:
        """The hub could do nothing then: it was frozen, or a commit was slow."""
        self._stalls.append((from_us, from_us + for_us))

    def check(self) -> None:
        for key, ended_us in self._ended_us.items():
            attempt = self._database.attempts[key]
            if attempt.reports[0].kind != "ack" or attempt.reason == "recovery":
                continue
            if key in self._database.interrupted:
                continue
            # An order that may be a repeat has to wait for its own look-up before its ACK.
            due_us = max(self._due_us(attempt), self._acknowledged_us[key])
            stalled_us = sum(max(0, min(b, ended_us) - max(a, due_us)) for a, b in self._stalls)
            if (late_us := ended_us - due_us - stalled_us) > _GRACE_US:
                raise Violation("deadlines", f"attempt {key} ended {late_us // 1000} ms late")

    def _due_us(self, attempt: Attempt) -> int:
        session = self._database.configs[attempt.config_version].sessions[attempt.order.session]
        return attempt.received_us + session.budget_ms.micros_for(attempt.order)

    def _committed(self, changes: Changes) -> None:
        for key, attempt in changes.attempts.items():
            self._acknowledged_us.setdefault(key, self._now_us())
            if attempt.outcome != "working":
                self._ended_us.setdefault(key, self._now_us())
