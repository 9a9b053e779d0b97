"""An instance's figures for Prometheus. The order path only adds to plain numbers."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from itertools import accumulate

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from sor_hub.model.attempts import Attempt, Outcome
from sor_hub.model.operations import OUTSIDE_HOURS, ServiceStatus, VenueStatus
from sor_hub.model.orders import Reason, Service
from sor_hub.monitoring.probes import Probes, Response, listen
from sor_hub.quotes.books import QuoteFeed

BUCKETS_US = (500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000)
_BUCKET_LABELS = [*(str(bound / 1e6) for bound in BUCKETS_US), "+Inf"]


class _Durations:
    __slots__ = ("counts", "total_us")

    def __init__(self) -> None:
        self.counts = [0] * len(_BUCKET_LABELS)
        self.total_us = 0.0

    def add(self, duration_us: float) -> None:
        self.counts[bisect_left(BUCKETS_US, duration_us)] += 1
        self.total_us += duration_us


class Metrics(Collector):
    """The runtime sets the public attributes, which are read at each scrape, on the loop."""

    def __init__(self) -> None:
        self.role = "warm"
        self.database_up = True
        self.config_version = 0
        self.clock_offset_s: float | None = None
        self.quotes: QuoteFeed | None = None
        self.tables_lag_s: Callable[[], float] = lambda: 0
        self.queue_depth: Callable[[], int] = lambda: 0
        self.venues: Callable[[], Iterable[VenueStatus]] = tuple
        self.services: Callable[[], Iterable[ServiceStatus]] = tuple
        self.without_venue: Callable[[], Container[Service]] = tuple
        self.sessions: Callable[[], Mapping[str, bool]] = dict
        self.open_breaks: Callable[[], int] = lambda: 0
        self.halted: Callable[[], bool] = lambda: False
        # A series must be there at zero, or Prometheus misses its first rise.
        self._orders: Counter[tuple[Outcome, Reason | None]] = Counter(
            {
                (Outcome.FILLED, None): 0,
                (Outcome.REJECTED, Reason.OVERLOADED): 0,
                (Outcome.NO_TRADE, Reason.TIMEOUT): 0,
            }
        )
        self._answers: defaultdict[str, _Durations] = defaultdict(_Durations)
        self._commits = _Durations()
        self._events = 0
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def observe_batch(
        self, finished: list[Attempt], answers: list[tuple[str, int]], commit_s: float, events: int
    ) -> None:
        """`answers` holds a venue and its round trip in microseconds."""
        for attempt in finished:
            self._orders[attempt.outcome, attempt.reason] += 1
        for venue, round_trip_us in answers:
            self._answers[venue].add(round_trip_us)
        self._commits.add(commit_s * 1e6)
        self._events += events

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        yield from self._instance()
        yield from self._flow()
        yield from self._peers()
        if feed := self.quotes:
            yield _gauge("quotes_connected", "1 while subscribed to the quotes", feed.connected)
            quotes = CounterMetricFamily("sor_quotes", "Quotes received", labels=["result"])
            quotes.add_metric(["accepted"], feed.accepted)
            quotes.add_metric(["dropped"], feed.dropped)
            yield quotes

    def _instance(self) -> Iterator[Metric]:
        roles = {role: role == self.role for role in ("hot", "warm")}
        yield _gauges("role", "1 for the role that the instance has", "role", roles)
        yield _gauge("database_up", "1 while the database answers", self.database_up)
        yield _gauge("config_version", "The configuration version in use", self.config_version)
        yield _gauge("queue_depth", "Events that wait for their commit", self.queue_depth())
        yield _gauge("tables_lag_seconds", "How far the tables are behind", self.tables_lag_s())
        yield _gauge("open_breaks", "Breaks that are not closed", self.open_breaks())
        yield _gauge("halted", "1 while routing is halted", self.halted())
        if (offset_s := self.clock_offset_s) is not None:
            yield _gauge("clock_offset_seconds", "The clock's lead over the database's", offset_s)

    def _flow(self) -> Iterator[Metric]:
        orders = CounterMetricFamily("sor_orders", "Finished orders", labels=["outcome", "reason"])
        for (outcome, reason), count in self._orders.items():
            orders.add_metric([outcome, reason or ""], count)
        yield orders
        yield CounterMetricFamily("sor_events", "Events committed", self._events)
        commits = HistogramMetricFamily("sor_commit_seconds", "Time to commit a batch")
        _add_durations(commits, [], self._commits)
        yield commits
        answers = HistogramMetricFamily(
            "sor_venue_latency_seconds", "From a slice to its final report", labels=["venue"]
        )
        for venue, durations in self._answers.items():
            _add_durations(answers, [venue], durations)
        yield answers

    def _peers(self) -> Iterator[Metric]:
        venues = list(self.venues())
        for field, meaning in (
            ("connected", "1 while the venue is logged on"),
            ("shut_off", "1 while the venue is shut off"),
            ("timeouts", "Violations today since the venue was last reopened"),
            ("slow_answers", "Slices today that timed out or were slower than the SLA"),
            ("slices", "Slices sent today"),
            ("slices_filled", "Slices today that were filled, wholly or in part"),
            ("rejects", "Slices today that the venue rejected"),
        ):
            values = {status.venue: getattr(status, field) for status in venues}
            yield _gauges(f"venue_{field}", meaning, "venue", values)
        closed = {status.venue: status.fault == OUTSIDE_HOURS for status in venues}
        yield _gauges("venue_outside_hours", "1 outside the venue's hours", "venue", closed)
        services = {str(status.service): status.open for status in self.services()}
        yield _gauges("service_open", "1 while the service is open", "service", services)
        stranded = {name: Service(name) in self.without_venue() for name in services}
        yield _gauges("service_no_venue", "1 while it lacks a venue to trade", "service", stranded)
        yield _gauges("session_logged_on", "1 while logged on", "session", self.sessions())


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"sor_{name}", meaning, value)


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"sor_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def _add_durations(family: HistogramMetricFamily, labels: list[str], durations: _Durations) -> None:
    buckets = list(zip(_BUCKET_LABELS, accumulate(durations.counts), strict=True))
    family.add_metric(labels, buckets, durations.total_us / 1e6)


async def serve_metrics(metrics: Metrics, host: str, port: int) -> Probes:
    """Serves from the running loop, so that a frozen hub fails its health check."""

    def role(status: int) -> Response:
        return Response(status, "application/json", b'{"role": "%b"}\n' % metrics.role.encode())

    exposition = "text/plain; version=0.0.4; charset=utf-8"
    routes = {
        "/metrics": lambda: Response(200, exposition, metrics.render()),
        "/healthz": lambda: role(200),
        "/hot": lambda: role(200 if metrics.role == "hot" else 503),
    }
    return await listen(routes, host, port)
