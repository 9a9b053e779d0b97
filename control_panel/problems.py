"""What needs an operator's attention, the worst first."""

from dataclasses import dataclass
from urllib.parse import urlencode

from control_panel.queries.status import COUNT_UP_TO, Status
from control_panel.severity import Severity
from control_panel.wording import tone, words

_HALTS_SHOWN = 5
_ALERT_GROUPS_NAMED = 3


@dataclass(frozen=True)
class Problem:
    tone: str  # bad or warn
    text: str
    link: str = ""
    link_text: str = ""
    role: str = "viewer"  # that the link needs


def find_problems(status: Status) -> list[Problem]:
    """A pair with no hot instance and the kill switch are not here: every page shows those."""
    finders = (_services, _venues, _halts, _instances, _feeds, _backlog, _alerts)
    found = [problem for find in finders for problem in find(status)]
    return sorted(found, key=lambda problem: problem.tone != "bad")


def _of_pair(status: Status, pair: int) -> str:
    return f" (pair {pair})" if len(status.vitals.pairs) > 1 else ""


def _services(status: Status) -> list[Problem]:
    return [
        Problem(
            "bad" if service.why == "no usable venue" else "warn",
            f"The {words(service.name)} service is closed{_of_pair(status, service.pair)}: "
            f"{service.why}",
        )
        for service in status.services
        if service.tiers and not service.open and service.pair in status.vitals.hot_pairs
    ]


def _venues(status: Status) -> list[Problem]:
    found = []
    for venue in status.venues:
        text = f"{venue.name} is {words(venue.state)}{_of_pair(status, venue.pair)}"
        text += f": {venue.why}" if venue.why else ""
        reopen = "/commands/venue?" + urlencode({"target": venue.name, "action": "reopen"})
        if venue.state == "shut_off" or venue.override == "closed":
            look = "bad" if venue.state == "shut_off" else "warn"
            found.append(Problem(look, text, reopen, f"Reopen {venue.name}", "operator"))
        elif venue.state == "disconnected" and venue.pair in status.vitals.hot_pairs:
            found.append(Problem("warn", text))
    return found


def _halts(status: Status) -> list[Problem]:
    halts: dict[str, str] = {}
    for row in status.restrictions:
        if row["halted_by"] or row["halted"]:
            by = f"{row['halted_by']}: {row['reason']}" if row["halted_by"] else "the market"
            halts.setdefault(row["symbol"], f"{row['symbol']} is halted by {by}")
    symbols, lift = list(halts), "/commands/symbol?action=lift&"
    found = [
        Problem("warn", halts[each], lift + urlencode({"target": each}), "Lift", "operator")
        for each in symbols[:_HALTS_SHOWN]
    ]
    if rest := symbols[_HALTS_SHOWN:]:
        more = f" and {len(rest) - 20:,} more" if len(rest) > 20 else ""
        found.append(Problem("warn", f"Also halted: {', '.join(rest[:20])}{more}"))
    return found


def _feeds(status: Status) -> list[Problem]:
    return [
        Problem("warn", f"The feed {feed.name} is {words(feed.state)}: {feed.why}")
        for feed in status.feeds
        if feed.state not in ("publishing", "closed")
    ]


def _instances(status: Status) -> list[Problem]:
    if status.config_version is None:
        return [Problem("warn", "No configuration has been applied", "/configuration", "Configure")]
    return [
        Problem(
            "warn",
            f"{instance['name']} runs version {instance['config_version']} of the configuration, "
            f"and the latest is {status.config_version}",
        )
        for instance in status.instances
        if instance["config_version"] < status.config_version
    ]


def _backlog(status: Status) -> list[Problem]:
    backlog = (
        (status.vitals.open_breaks, "bad", "open break", "/breaks?open=true"),
        (status.unanswered_slices, "warn", "unanswered slice", "/slices/unanswered"),
    )
    return [
        Problem(tone, f"{n:,}{'+' * (n >= COUNT_UP_TO)} {noun}{'s' * (n > 1)}", link, "Review")
        for n, tone, noun, link in backlog
        if n
    ]


def _alerts(status: Status) -> list[Problem]:
    """A line for each severity. The counts are of the newest alerts, if there are very many."""
    found, more = [], "+" * (status.vitals.alerts_needing_action >= COUNT_UP_TO)
    for severity, noun in ((Severity.CRITICAL, "critical alert"), (Severity.WARNING, "warning")):
        groups = [group for group in status.alerts if group.severity is severity]
        if count := sum(group.count for group in groups):
            names = [words(g.kind) + (f" at {g.venue}" if g.venue else "") for g in groups]
            if rest := names[_ALERT_GROUPS_NAMED:]:
                names[_ALERT_GROUPS_NAMED:] = [f"and {len(rest)} more"]
            text = f"{count:,}{more} {noun}{'s' * (count > 1)}: {', '.join(names)}"
            found.append(Problem(tone(severity), text, f"/alerts?severity={severity}", "Review"))
    return found
