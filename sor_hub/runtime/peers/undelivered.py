"""Alerts for trades whose reports can no longer be sent to their session."""

import re
from collections.abc import Container
from decimal import Decimal

from sor_hub.clock import now_us
from sor_hub.fix.codec import Tags, parse
from sor_hub.fix.framing import Framer
from sor_hub.model.attempts import ReportKind
from sor_hub.model.events import AlertRaised
from sor_hub.model.operations import AlertKind
from sor_hub.model.outputs import Reported, UpstreamOutput

_REPORT_ID = re.compile("[0-9]+R[0-9]+")
_NO_SHARES = (ReportKind.ACK, ReportKind.NAK, ReportKind.NO_TRADE)


def moves_shares(output: UpstreamOutput) -> bool:
    """Whether the output first tells an order's owner of a trade, late fill, bust or correction."""
    return (
        isinstance(output, Reported)
        and not (output.copy or output.repeat)
        and output.report.kind not in _NO_SHARES
    )


def undelivered_alert(output: Reported) -> AlertRaised:
    kind, order = output.report.kind.replace("_", " "), output.order
    return AlertRaised(
        now_us(),
        AlertKind.UNDELIVERED_REPORT,
        f"{output.session} was not told of a {kind}",
        f"The session has been removed or changed, so it did not get the {kind} report for order "
        f"{output.attempt_id} ({order.reference}, {order.symbol}). The report is stored: "
        "look the order up in the panel, and tell the session's owner.",
    )


def unwritable_alert(output: UpstreamOutput, error: Exception) -> AlertRaised:
    return AlertRaised(
        now_us(),
        AlertKind.UNDELIVERED_REPORT,
        f"The hub failed to write a message to {output.session}",
        f"What it tells of is stored, and the session has not been told: tell its owner. "
        f"The fault is the hub's: {error!a:.500}\n\n{output!a:.4000}",
    )


def split_missed(
    session: str, stored: bytes, written: int, version: str | None, told: Container[str]
) -> tuple[bytes, list[AlertRaised]]:
    """Split a session's stored messages into those that can still be sent, and alerts.

    A message can be sent only in the FIX version that it was written in, and `version` is None for
    a removed session. Each other trade report above `written` raises an alert, unless `told` has
    its ExecID.
    """
    kept, alerts = [], []
    for message in Framer(limit_bytes=len(stored)).feed(stored):
        _, tags = parse(message.decode("latin-1"))
        if tags["8"] == version:
            kept.append(message)
        elif int(tags["34"]) > written and _tells_of_shares(tags):
            report = _REPORT_ID.match(tags["17"])
            if report is None or report[0] not in told:
                alerts.append(_missed_alert(session, tags, removed=version is None))
    return b"".join(kept), alerts


def _tells_of_shares(tags: Tags) -> bool:
    is_status = tags.get("150") == "I" or tags.get("20") == "3"
    return tags["35"] == "8" and not is_status and Decimal(tags.get("32", 0)) > 0


def _missed_alert(session: str, tags: Tags, *, removed: bool) -> AlertRaised:
    why = "been removed" if removed else "changed its FIX version"
    return AlertRaised(
        now_us(),
        AlertKind.UNDELIVERED_REPORT,
        f"{session} was not told of a trade",
        f"The session has {why}, so it may not have got report {tags['17']}, for {tags['32']} at "
        f"{tags.get('31')}, of order {tags.get('37')} ({tags.get('11')}, {tags.get('55')}). "
        "The report is stored: look the order up in the panel, and tell the session's owner.",
    )
