"""Everything around one hub, made from its configuration, and the lines that steer it."""

import asyncio
import os
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

from sor_hub.lab.counterparties.books import EngineBook, VenueBook
from sor_hub.lab.counterparties.depth import BookMatcher, Depth, Host
from sor_hub.lab.counterparties.engine import Address, Engine
from sor_hub.lab.counterparties.flow import seeded_flow, send_flow
from sor_hub.lab.counterparties.market import Market
from sor_hub.lab.counterparties.market_data import MarketDataSource, SourcedQuotes
from sor_hub.lab.counterparties.matching import Behaviour, read_amount
from sor_hub.lab.counterparties.orders import Request
from sor_hub.lab.counterparties.pace import MAX_RATE, Pace
from sor_hub.lab.counterparties.quotes import QuotePublisher, seeded_books
from sor_hub.lab.counterparties.venue import Venue
from sor_hub.model.config import Config
from sor_hub.model.errors import HubError
from sor_hub.model.naming import namings

SYMBOLS_PER_PARTITION = 20  # few enough for a modest feed to keep every book fresh
_VENUE_SWITCHES = {
    "crosses=once": ("crosses_per_side", False),
    "crosses=per_side": ("crosses_per_side", True),
    "breaks=bust": ("answers_breaks", True),
    "breaks=ignore": ("answers_breaks", False),
    "queries=answer": ("answers_queries", True),
    "queries=refuse": ("answers_queries", False),
}


class World:
    """Add the parts that are wanted, `await listen()`, and then `await run()` until cancelled."""

    def __init__(self, config: Config, seed: int = 0, *, books: bool = False) -> None:
        self.config = config
        self.market = Market(_traded_symbols(config), seed)
        self.venues: dict[str, Venue] = {}
        self.engine: Engine | None = None
        self.quotes: QuotePublisher | SourcedQuotes | None = None
        self.sources: dict[str, MarketDataSource] = {}
        self.flow = Pace(0)
        self._orders: Iterator[Request] = iter(())
        self._seed, self._books = seed, books

    def add_venues(self) -> None:
        """One for each configured venue that has a port."""
        for name, settings in self.config.venues.items():
            if "port" in settings.options:
                self.venues[name] = Venue(
                    settings.options.get("target_comp_id", name),
                    settings.options.get("version", "FIX.4.4"),
                    book=VenueBook() if self._books else None,
                )

    def add_quotes(self, redis_url: str, rate: float) -> None:
        """Under best price, the displayed venues added so far trade on the books that it sends.

        If the configuration has feeds, it is their source, and does not write to Redis itself.
        """
        codes = {venue.exchange_code for venue in self.config.venues.values()}
        exchanges = sorted(code for code in codes if code) or ["Q"]
        books = seeded_books(self.market, exchanges, self._seed)
        if "best_price" in self.config.routing.values():
            books = self._add_depth(exchanges).quotes()
        feeds = [name for name, feed in self.config.feeds.items() if feed.enabled]
        self.sources = {name: MarketDataSource.of(self.config, name) for name in feeds}
        if self.sources:
            self.quotes = SourcedQuotes(list(self.sources.values()), books, Pace(rate))
        else:
            self.quotes = QuotePublisher(redis_url, books, Pace(rate))

    def add_flow(
        self,
        addresses: Sequence[Address],
        rate: float,
        session: str | None = None,
        *,
        reset: bool = False,
        heartbeat_s: int = 30,
        reconnect_s: float = 0.25,
    ) -> None:
        """As `session`, or as the first session whose role is engine."""
        sessions = self.config.sessions
        name = session or next((n for n, s in sessions.items() if s.role == "engine"), "")
        if name not in sessions or sessions[name].role == "drop_copy":
            wanted = f"session {name} that may send orders" if name else "engine session"
            raise HubError(f"the configuration has no {wanted}")
        settings = sessions[name]
        self._orders = seeded_flow(self.config, name, self.market, self._seed)
        self.flow.rate = rate
        self.engine = Engine(
            name,
            self.config.hub.comp_id,
            addresses,
            password=password_from(settings.password_env),
            heartbeat_s=heartbeat_s,
            reconnect_s=reconnect_s,
            reset=reset,
            reset_on_logon=settings.reset_on_logon,
            confirms_trades=settings.confirms_trades,
            book=EngineBook() if self._books else None,
            version=settings.version,
        )

    async def listen(self, host: str = "127.0.0.1") -> None:
        for name, venue in self.venues.items():
            await venue.start(host, int(self.config.venues[name].options["port"]))
        for name, source in self.sources.items():
            await source.start(host, int(self.config.feeds[name].options["port"]))

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as parts:
                if self.quotes is not None:
                    parts.create_task(self.quotes.run())
                if self.engine is not None:
                    parts.create_task(send_flow(self.engine, self._orders, self.flow))
                await asyncio.Event().wait()
        finally:
            if self.engine is not None:
                await self.engine.stop()
            for venue in self.venues.values():
                venue.stop()
            for source in self.sources.values():
                source.stop()

    def obey(self, line: str) -> str:
        """Carry out one line, and say what was done. A line that raises HubError did nothing."""
        verb, *words = line.split() or [""]
        flow = self.flow if self.engine else None
        quotes = self.quotes.pace if self.quotes else None
        verbs: dict[str, Callable[[list[str]], None]] = {
            "venue": self._steer_venues,
            "flow": lambda words: _set_rate(flow, words, "flow"),
            "quotes": lambda words: _set_rate(quotes, words, "quotes"),
            "feed": self._steer_sources,
        }
        if verb.lower() == "status":
            return self.status()
        if verb.lower() not in verbs:
            raise HubError(
                "say: venue NAME BEHAVIOUR, flow RATE, quotes RATE, feed WORDS or status"
            )
        verbs[verb.lower()](words)
        return f"ok: {' '.join([verb, *words])}"

    def status(self) -> str:
        lines = []
        for name, venue in self.venues.items():
            sessions = venue.sessions.values()
            counts = {"logged_on": sum(s.logged_on for s in sessions), "orders": 0, **venue.counts}
            lines.append(f"venue {name}: {_listed(counts, sum(s.resets for s in sessions))}")
        if engine := self.engine:
            counts = {"sent": 0, **engine.counts, "in_flight": len(engine.in_flight)}
            lines.append(f"flow {engine.session.sender}: {_listed(counts, engine.session.resets)}")
        if self.quotes:
            lines.append(f"quotes: published {self.quotes.published}")
        return "\n".join(lines)

    def faults(self) -> set[str]:
        return {part.fault for part in (self.engine, self.quotes) if part and part.fault}

    def _add_depth(self, exchanges: list[str]) -> Depth:
        depth, symbols = Depth(self.market, exchanges, self._seed), self.market.symbols
        names = namings(self.config)
        for name, venue in self.venues.items():
            if code := self.config.venues[name].exchange_code:
                host = Host(venue.leaves, venue.fill)
                venue.matcher = matcher = BookMatcher(depth, code, symbols, host, venue.matcher)
                naming = names[name]
                matcher.names = {naming.name(s): s for s in symbols if not naming.refusal(s)}
        return depth

    def _steer_sources(self, words: list[str]) -> None:
        if not self.sources:
            raise HubError("this simulator is the source of no feed")
        for source in self.sources.values():
            source.obey(words)

    def _steer_venues(self, words: list[str]) -> None:
        name, *words = words or [""]
        if name != "*" and name not in self.venues:
            known = ", ".join(self.venues) or "none"
            raise HubError(f"{name!r} is not a simulated venue (there are: {known}; * is all)")
        switches = [_VENUE_SWITCHES[word] for word in words if word in _VENUE_SWITCHES]
        rest = [word for word in words if word not in _VENUE_SWITCHES and word != "disconnect"]
        for each in self.venues if name == "*" else [name]:
            venue = self.venues[each]
            if rest or not words:
                behaviour = Behaviour.parse(" ".join(rest), f"{each} {self._seed}")
                if isinstance(venue.matcher, BookMatcher):
                    venue.matcher.behaviour = behaviour
                else:
                    venue.matcher = behaviour
            for attribute, value in switches:
                setattr(venue, attribute, value)
            if "disconnect" in words:
                venue.disconnect()


def password_from(variable: str | None) -> str | None:
    if variable is not None and not os.environ.get(variable):
        raise HubError(f"the variable {variable}, which should hold the password, is not set")
    return variable and os.environ[variable]


def _traded_symbols(config: Config) -> list[str]:
    symbols: list[str] = []
    for partition in sorted({instrument.partition for instrument in config.instruments.values()}):
        inside = (s for s, i in config.instruments.items() if i.partition == partition)
        symbols += islice(inside, SYMBOLS_PER_PARTITION)
    return symbols


def _set_rate(pace: Pace | None, words: list[str], part: str) -> None:
    if pace is None:
        raise HubError(f"this simulator was started without {part}")
    pace.rate = read_amount(" ".join(words), "the rate", MAX_RATE)


def _listed(counts: dict[str, int], resets: int) -> str:
    return ", ".join(f"{name} {count}" for name, count in (counts | {"resets": resets}).items())
