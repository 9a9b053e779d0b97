"""Telling operations of a trade that its session can no longer be told of."""

from sor_hub.clock import now_us
from sor_hub.model.attempts import ReportKind
from sor_hub.model.events import AlertRaised
from sor_hub.model.operations import AlertKind
from sor_hub.model.outputs import Reported, UpstreamOutput

_NO_SHARES = (ReportKind.ACK, ReportKind.NAK, ReportKind.NO_TRADE)


def moves_shares(output: UpstreamOutput) -> bool:
    """Whether it is the first word of a trade, late fill, bust or correction to its owner."""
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
        f"The session has been removed, so it did not get the {kind} report for order "
        f"{output.attempt_id} ({order.reference}, {order.symbol}). The report is stored: "
        "look the order up in the panel, and tell the session's owner.",
    )
