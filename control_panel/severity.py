"""How grave each kind of alert is, and how to tell that its cause has passed.

Severity follows from the kind and is not stored, so the alerts of every release have one.

A kind with no `passed` waits until someone acknowledges it. That is every kind that may mean a lost
or doubled share which the tables cannot rule out. Each `passed` asks for rows that show all to be
well, so an alert whose order is archived or was set aside stays.
"""

from enum import StrEnum
from typing import NamedTuple

from sor_hub.model.operations import AlertKind


class Severity(StrEnum):
    CRITICAL = "critical"  # A share may be lost or doubled, or orders cannot be routed.
    WARNING = "warning"  # Someone should look today.
    INFO = "info"  # It is for the record, and needs nobody.


class Rule(NamedTuple):
    severity: Severity
    # An SQL query on the row `alert`, which gives true once its cause has passed. No order from
    # before the day `:since` is looked at.
    passed: str = ""


_REOPENED = """
    SELECT NOT shut_off FROM venue_status WHERE (pair, venue) = (alert.pair, alert.venue)"""
# The subject names the services. One that an operator has forced open may still have no venue.
_VENUE_IS_BACK = """
    SELECT bool_and(open AND override <> 'open') FROM service_status
    WHERE pair = alert.pair AND strpos(alert.subject, service) > 0"""
# A trade that stands is not undone: the member holds shares that the engine has not booked.
_UNDONE = """
    SELECT bool_and(state IN ('busted', 'closed')) FROM breaks
    WHERE attempt_id = alert.attempt_id AND venue = alert.venue"""
_REPORTS = """
    FROM attempts, json_array_elements(reports) report
    WHERE id = alert.attempt_id AND day >= :since"""
# A refusal starts a break, which has an alert of its own.
_ANSWERED = "bool_and(coalesce(report->>'booking', '') IN ('confirmed', 'refused'))"
_LATE_FILL_ANSWERED = f"SELECT {_ANSWERED} {_REPORTS} AND report->>'kind' = 'late_fill'"
_TRADE_ANSWERED = f"SELECT {_ANSWERED} {_REPORTS} AND report->>'booking' IS NOT NULL"
_ALLOCATED = """
    SELECT bool_and(state = 'accepted') FROM allocations WHERE attempt_id = alert.attempt_id"""

RULES: dict[str, Rule] = {
    AlertKind.INVARIANT: Rule(Severity.CRITICAL),
    AlertKind.NO_VENUE: Rule(Severity.CRITICAL, _VENUE_IS_BACK),
    AlertKind.VENUE_SHUT_OFF: Rule(Severity.CRITICAL, _REOPENED),
    AlertKind.SEQUENCE_NUMBERS: Rule(Severity.CRITICAL),
    AlertKind.BREAK_REQUEST: Rule(Severity.CRITICAL, _UNDONE),
    AlertKind.CONTRADICTION: Rule(Severity.CRITICAL),
    AlertKind.MISSING_FILL: Rule(Severity.CRITICAL),
    AlertKind.UNREADABLE_REPORT: Rule(Severity.CRITICAL),
    AlertKind.UNMATCHED_REPORT: Rule(Severity.CRITICAL),
    AlertKind.UNCONFIRMED_TRADE: Rule(Severity.CRITICAL, _TRADE_ANSWERED),
    AlertKind.UNDELIVERED_REPORT: Rule(Severity.CRITICAL),
    AlertKind.REFUSED_MESSAGE: Rule(Severity.CRITICAL),
    AlertKind.UNSTORABLE_MESSAGE: Rule(Severity.CRITICAL),
    AlertKind.TABLES_BEHIND: Rule(Severity.CRITICAL),
    AlertKind.BREAK: Rule(Severity.WARNING, _UNDONE),
    AlertKind.LATE_FILL: Rule(Severity.WARNING, _LATE_FILL_ANSWERED),
    AlertKind.VENUE_REVISION: Rule(Severity.WARNING),
    AlertKind.VENUE_FAULT: Rule(Severity.WARNING),
    AlertKind.ALLOCATION_TIMEOUT: Rule(Severity.WARNING, _ALLOCATED),
    AlertKind.ALLOCATION_UNDONE: Rule(Severity.WARNING),
    AlertKind.RECOVERY: Rule(Severity.WARNING),
    AlertKind.CLOCK_OFFSET: Rule(Severity.WARNING),
    AlertKind.HUB_FAULT: Rule(Severity.WARNING),
    # An operator did it, and every page has a banner for as long as it is engaged.
    AlertKind.KILL_SWITCH: Rule(Severity.INFO),
}


def severity_of(kind: str) -> Severity:
    """A kind from a newer release is taken to be critical."""
    return RULES[kind].severity if kind in RULES else Severity.CRITICAL
