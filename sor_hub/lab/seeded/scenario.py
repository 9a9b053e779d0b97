"""A seed's configuration, market and orders."""

from decimal import Decimal
from typing import Any

from sor_hub.lab.seeded.clock import Dice
from sor_hub.lab.seeded.dialect import HOW_COMMON, Habit
from sor_hub.model.config import Config, PolicyName
from sor_hub.model.orders import Order, Seller, Service, Side
from sor_hub.model.quotes import Book, Books
from sor_hub.pipeline.pipeline import Limits

ENGINES = ("ME1", "ME2")
APPLICATION = "APP"
DROP_COPY = "COPY"
VENUES = ("A", "B", "C", "D")
MEMBERS = ("BU1", "BU2")
SYMBOLS = ("ABC", "XYZ.B")
CENT = Decimal("0.01")
MID = Decimal(10)

Document = dict[str, Any]


class Scenario:
    def __init__(self, dice: Dice, policy: PolicyName | None = None) -> None:
        self._dice = dice
        # The random choice is made even when a policy is given, so that naming the seed's own
        # policy changes nothing.
        by_seed: PolicyName = "best_price" if dice.chance(0.35) else "round_robin"
        self.policy = policy or by_seed
        self._risk = {name: self._risk_limits() for name in MEMBERS}
        self.trouble = dice.choice((0.1, 0.3, 0.6))  # how often a venue misbehaves
        self.honest = dice.chance(0.4)  # then no venue tells a lie
        self._steps = {symbol: dice.choice((1, 1, 50, 100)) for symbol in SYMBOLS}
        self.limits = Limits()
        if dice.chance(0.6):
            self.limits = Limits(dice.randrange(4), dice.randrange(3), dice.choice((1, 3, 100)))
        self.false_positives = dice.choice((0, 0, 0.3))
        self.id_block = dice.choice((2, 1000))
        self.commit_ms = dice.choice((0.3, 2, 8))
        self._books: dict[str, dict[str, Book]] = {symbol: {} for symbol in SYMBOLS}
        self._best_bids: dict[str, list[tuple[int, Decimal]]] = {symbol: [] for symbol in SYMBOLS}
        self._sessions = {name: self._engine() for name in ENGINES}
        self._sessions[APPLICATION] = {"role": "application"}
        if dice.chance(0.6):
            self._sessions[DROP_COPY] = {"role": "drop_copy"}
        self.sessions = tuple(self._sessions)

    def configuration(self) -> Config:
        """A new version each time. The sessions and the risk limits stay as they are."""
        dice = self._dice
        return Config.model_validate(
            {
                "hub": {"comp_id": "HUB", "recovery": dice.choice(("break", "break", "report"))},
                "sessions": self._sessions,
                "routing": dict.fromkeys(Service, self.policy),
                "best_price": {
                    "fill_probability_weight_bps": 5,
                    "toxicity_weight": 1,
                    "reject_weight_bps": 5,
                    "allocation": dice.choice(("greedy", "proportional", "water_filling")),
                    "max_slices": dice.choice((1, 2, 4)),
                    "max_reroutes": dice.choice((0, 2, 5)),
                },
                "tiers": {service: self._tiers() for service in Service},
                "venues": {name: self._venue(name) for name in VENUES},
                "business_units": {name: self._member(name) for name in MEMBERS},
                "instruments": {name: {"quantity_step": n} for name, n in self._steps.items()},
            }
        )

    def habits(self) -> list[Habit]:
        """For one venue."""
        return [habit for habit, share in HOW_COMMON.items() if self._dice.chance(share)]

    def books(self, symbol: str) -> Books:
        return self._books.get(symbol, {})

    def quote(self, at_us: int) -> None:
        """New books for one symbol. Now and then an exchange's is withdrawn."""
        dice, symbol = self._dice, self._dice.choice(SYMBOLS)
        for exchange in VENUES:
            away = [CENT * (dice.choice((1, 1, 2)) + 2 * depth) for depth in range(2)]
            size = Decimal(dice.choice((100, 200, 600)))
            bids = tuple((MID - each, size) for each in away)
            asks = tuple((MID + each, size) for each in away)
            self._books[symbol][exchange] = Book(symbol, exchange, at_us, bids, asks)
            if dice.chance(0.05):
                del self._books[symbol][exchange]
        if books := self._books[symbol].values():
            self._best_bids[symbol].append((at_us, max(each.bids[0][0] for each in books)))

    def lowest_bid(self, symbol: str, since_us: int) -> Decimal | None:
        """The lowest that the best bid has been."""
        history = self._best_bids[symbol]
        before = [bid for at_us, bid in history if at_us < since_us][-1:]
        return min(before + [bid for at_us, bid in history if at_us >= since_us], default=None)

    def order(self, session: str, name: str) -> Order:
        dice = self._dice
        cross = session == APPLICATION or dice.chance(0.2)
        side = Side.BUY if cross else dice.choice((Side.BUY, Side.SELL, Side.SELL_SHORT))
        through = CENT * dice.choice((2, 5, 5))
        sells = Side.SELL_SHORT if through == 2 * CENT else Side.SELL
        named = session == APPLICATION and dice.chance(0.5)
        return Order(
            session,
            f"{name}b" if cross else name,
            Service.CROSS if cross else dice.choice((Service.LEG_IN, Service.PING)),
            dice.choice(SYMBOLS) if dice.chance(0.98) else "NONE",
            side,
            Decimal(dice.choice((100, 100, 200, 300, 500, 150))),
            MID + through if side is Side.BUY else MID - through,
            dice.choice(MEMBERS),
            f"K{dice.randrange(3)}",
            "P",
            all_or_none=not cross and dice.chance(0.2),
            low_urgency=not cross and dice.chance(0.15),
            cross_id=name if cross else None,
            seller=Seller(f"{name}s", sells, dice.choice(MEMBERS)) if cross else None,
            named_venue=dice.choice(VENUES) if named else None,
        )

    def _engine(self) -> Document:
        dice = self._dice
        return {
            "budget_ms": {"cross": dice.choice((60, 400)), "single": dice.choice((40, 150, 400))},
            "confirms_trades": dice.chance(0.5),
            "confirm_timeout_ms": 300,
            "multi_venue": dice.chance(0.7 if self.policy == "best_price" else 0.1),
            "max_in_flight": dice.choice((3, 100, 100)),
        }

    def _tiers(self) -> list[list[str]]:
        names = self._dice.sample(VENUES, self._dice.choice((2, 3, 4, 4)))
        cut = self._dice.randint(1, len(names))
        return [tier for tier in (names[:cut], names[cut:]) if tier]

    def _venue(self, name: str) -> Document:
        dice = self._dice
        displayed = 0.9 if self.policy == "best_price" else 0.3
        limits: tuple[Document, ...] = (
            {},
            {},
            {"max_size": 100},
            {"max_size": 200, "min_size": 100},
            {"max_notional": 2500},
        )
        return dice.choice(limits) | {
            "enabled": dice.chance(0.95),
            "sla_ms": dice.choice((5, 20)),
            "timeout_ms": dice.choice((30, 80)),
            "max_timeouts": dice.choice((2, 5, 50)),
            "max_retries": dice.choice((1, 2, 3)),
            "retry_pause_ms": dice.choice((0, 10)),
            "odd_lots": dice.chance(0.8),
            "allocations": dice.chance(0.9),
            "allocation_timeout_ms": 200,
            "bust": "fix" if dice.chance(0.8) else "email",
            "bust_timeout_ms": 200,
            "shutoff_on_manual_bust": dice.chance(0.3),
            "exchange_code": name if dice.chance(displayed) else None,
            "taker_fee_bps": dice.choice((0, 2, 5)),
            "orders_per_second": dice.choice((None, None, None, 4)),
        }

    def _member(self, name: str) -> Document:
        mpids = {venue: name + venue for venue in VENUES if self._dice.chance(0.92)}
        return {"mpids": mpids, "risk": self._risk[name]}

    def _risk_limits(self) -> Document | None:
        limit = self._dice.choice((None, None, 400, 700))
        return {"max_position": limit} if limit else None
