"""The configuration's schema. Checks that span keys are in `sor_hub.config`."""

from datetime import time
from decimal import Decimal
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field

from sor_hub.model.orders import Order, Service
from sor_hub.model.symbols import HubSymbology, Symbology
from sor_hub.model.values import (
    Amount,
    Day,
    Email,
    FeeBps,
    Flag,
    Fraction,
    Milliseconds,
    Name,
    Network,
    Number,
    PluginName,
    Positive,
    SubjectName,
    TimeOfDay,
    Variable,
    VenueName,
    Weight,
    Whole,
)

MAX_SYMBOL_EXCEPTIONS = 1000

Tiers = dict[Service, tuple[tuple[str, ...], ...]]
Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
PolicyName = Literal["round_robin", "best_price"]
FixVersion = Literal["FIX.4.4", "FIX.4.2", "FIXT.1.1"]
DialectName = Literal["hub", "standard"]
FileColumn = Literal[
    "exec_id", "ref_exec_id", "cl_ord_id", "order_id", "symbol", "suffix", "side", "quantity",
    "price", "date", "time", "exec_type", "trans_type", "status", "busted",
]  # fmt: skip
StatusMeaning = Literal["halted", "trading", "restricted", "unrestricted", "nothing"]


def _key(default: Any, description: str) -> Any:
    return Field(default, description=description)


def _table(description: str) -> Any:
    return Field(default_factory=dict, description=description)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, validate_default=True)


class Hub(Section):
    comp_id: Name = Field(description="The hub's CompID")
    timezone: str = _key("America/New_York", "The IANA zone of the trading day and the schedule")
    day_starts: TimeOfDay = _key(time(0, 0), "When the trading day rolls")
    recovery: Literal["break", "report"] = _key(
        "break", "`break` or `report` the fills of an order that a restart interrupted"
    )
    max_order_age_ms: Milliseconds = _key(5000, "An older order is rejected as stale")
    max_quote_age_ms: Milliseconds = _key(2000, "An older quote is not used")
    symbology: HubSymbology | None = _key(
        None,
        "How engines, quotes and reference data write a symbol: `nasdaq`, `cqs` or `cms_spaced`",
    )
    max_clock_offset_ms: Milliseconds | None = _key(
        None, "Alert when the hub's clock is further than this from the database's"
    )


class Schedule(Section):
    """Trading hours, in the hub's time zone. With none set the hub is always open."""

    opens: TimeOfDay | None = _key(None, "When the services open")
    closes: TimeOfDay | None = _key(None, "When the services close")
    days: tuple[Weekday, ...] = _key(get_args(Weekday), "The days on which they open")
    holidays: tuple[Day, ...] = _key((), "Dates on which they stay closed")


class Alerts(Section):
    email: tuple[Email, ...] = _key((), "Who is sent each alert")
    sender: Email = _key("sor-hub@localhost", "The From address of the hub's mail")


class Retention(Section):
    keep_days: Positive | None = _key(None, "Older trading days are archived, then dropped")


class Budget(Section):
    cross: Milliseconds = _key(1000, "How long the hub may work a cross")
    single: Milliseconds = _key(500, "How long the hub may work a single order")

    def micros_for(self, order: Order) -> int:
        return (self.cross if order.seller else self.single) * 1000


class Hours(Section):
    """When one FIX session, or one venue, is open."""

    opens: TimeOfDay = Field(description="When it opens")
    closes: TimeOfDay = Field(
        description="When it closes. If that is no later than `opens`, it is on the next day"
    )
    days: Annotated[tuple[Weekday, ...], Field(min_length=1)] = _key(
        ("mon", "tue", "wed", "thu", "fri"), "The days on which it opens"
    )
    timezone: str | None = _key(None, "The IANA zone of these times. If unset, the hub's")
    reset: Literal["daily", "weekly"] | None = _key(
        None,
        "Sequence numbers go back to 1 at each opening (`daily`), or on the first of `days` "
        "(`weekly`). It replaces `reset_daily`",
    )


class VenueHours(Hours):
    reset_flag: Flag = _key(False, "The first Logon after a reset has ResetSeqNumFlag (141=Y)")


class Session(Section):
    role: Literal["engine", "application", "drop_copy"] = _key(
        "engine", "`engine`, `application` (crosses only) or `drop_copy`"
    )
    partitions: tuple[Positive, ...] = _key((1,), "The partitions that the session covers")
    budget_ms: Budget = Budget()
    allow: tuple[Network, ...] = _key(
        ("127.0.0.0/8", "::1/128"), "The addresses and networks that may log on"
    )
    password_env: Variable | None = _key(None, "The variable that holds Password (554)")
    certificate_name: SubjectName | None = _key(
        None, "The name that the client certificate must carry"
    )
    confirms_trades: Flag = _key(False, "Each trade report expects a confirmation or a refusal")
    confirm_timeout_ms: Milliseconds = _key(
        5000, "With neither by then, the trade stands and operations are alerted"
    )
    announce_status: Flag | None = _key(
        None, "Tell the session when a service opens or closes. If unset, the `hub` dialect does"
    )
    reset_on_logon: Flag = _key(False, "Sequence numbers go back to 1 at each logon")
    reset_daily: Flag = _key(False, "Sequence numbers go back to 1 at the day roll")
    multi_venue: Flag = _key(False, "Under `best_price`, an order may fill at several venues")
    max_in_flight: Positive = _key(2000, "Orders working at once; more get `overloaded`")
    version: FixVersion = _key("FIX.4.4", "`FIX.4.4`, `FIX.4.2`, or `FIXT.1.1` for FIX 5.0 SP2")
    dialect: DialectName | None = _key(
        None, "`hub` or `standard`. If unset, it is `hub` on FIX 4.4 and else `standard`"
    )
    business_units: Annotated[tuple[Name, ...], Field(min_length=1)] | None = _key(
        None, "The members that it may trade for, or get copies of. If unset, any"
    )
    currency: Name = _key("USD", "The one Currency (15) that the `standard` dialect takes")
    hours: Hours | None = _key(None, "When it may log on. If unset, always")
    may_name_venue: Flag = _key(False, "An engine's cross may name its venue in tag 100")
    market_collar_pct: Annotated[Amount, Field(lt=100)] | None = _key(
        None, "Takes market orders, and works each as a limit order this far through the NBBO"
    )

    @property
    def dialect_in_use(self) -> DialectName:
        return self.dialect or ("hub" if self.version == "FIX.4.4" else "standard")

    @property
    def gets_announcements(self) -> bool:
        if self.announce_status is None:
            return self.dialect_in_use == "hub"
        return self.announce_status

    def acts_for(self, business_unit: str) -> bool:
        return self.business_units is None or business_unit in self.business_units


class Venue(Section):
    plugin: PluginName = _key(
        "generic_fix", "A plugin's name, or `file.py:Class` for one in `SOR_PLUGIN_PATH`"
    )
    enabled: Flag = _key(True, "A disabled venue gets no slices")
    sla_ms: Milliseconds = _key(50, "The expected answer time; a slice needs this much budget left")
    timeout_ms: Milliseconds = _key(250, "A slice with no final report by then has timed out")
    max_timeouts: Positive = _key(3, "Timeouts in a trading day that shut the venue off")
    max_retries: Positive = _key(1, "Slices with no fill that it gets for one order")
    retry_pause_ms: Annotated[Whole, Field(ge=0, le=86_400_000)] = _key(
        10, "A pinned order's pause after a slice that filled nothing"
    )
    min_size: Amount | None = _key(None, "A slice's smallest quantity")
    max_size: Amount | None = _key(None, "A slice's largest quantity")
    min_notional: Amount | None = _key(None, "A slice's smallest quantity times price")
    max_notional: Amount | None = _key(None, "A slice's largest quantity times price")
    odd_lots: Flag = _key(True, "Takes quantities that are not a multiple of the round lot")
    price_decimals: Annotated[Whole, Field(ge=0, le=12)] = _key(
        4, "The most decimals that it takes in a price, 0 to 12"
    )
    qcc_only: Flag = _key(False, "Gets QCC orders only")
    allocations: Flag = _key(False, "Takes post-trade allocations")
    allocation_timeout_ms: Milliseconds = _key(5000, "How long it has to answer an allocation")
    bust: Literal["fix", "email"] = _key("fix", "How a break is asked for: `fix` or `email`")
    bust_timeout_ms: Milliseconds = _key(5000, "A FIX break with no answer by then turns manual")
    shutoff_on_manual_bust: Flag = _key(True, "A manual break shuts the venue off")
    desk_email: tuple[Email, ...] = _key((), "Who at the venue is sent a manual break")
    exchange_code: Name | None = _key(None, "A displayed market's code in the quote feed")
    taker_fee_bps: FeeBps = _key(0, "Its fee for taking liquidity; negative is a rebate")
    maker_fee_bps: FeeBps = _key(0, "Its fee for a resting order's fill; negative is a rebate")
    taker_fee_per_share: Number = _key(0, "Added to `taker_fee_bps`, in the price's currency")
    maker_fee_per_share: Number = _key(0, "Added to `maker_fee_bps`, in the price's currency")
    impact_bps: Weight = _key(
        1, "For `water_filling`: how much taking its best level raises its marginal cost"
    )
    orders_per_second: Positive | None = _key(None, "The most slices that it is sent in a second")
    options: dict[str, Any] = _table("The plugin's own options")
    symbology: Literal[Symbology, "hub"] | None = _key(
        None, "How it writes a symbol: `nasdaq`, `cqs`, `cms_spaced`, `cms`, or as the `hub` does"
    )
    symbols: Annotated[dict[Name, Name], Field(max_length=MAX_SYMBOL_EXCEPTIONS)] = _table(
        "Its own names for up to 1,000 of the hub's symbols, each sent whole"
    )
    profile: str | None = _key(
        None,
        "Defaults for these keys: one that `plugin list` shows, or a file under `SOR_PLUGIN_PATH`",
    )
    from_profile: tuple[str, ...] = _key(
        (), "Written by the hub alone, and seen in diffs: the keys that the profile filled in"
    )
    hours: VenueHours | None = _key(None, "When the hub connects to it. If unset, always")
    status_query: Flag = _key(True, "Answers a status query about a slice")
    crosses: Flag = _key(True, "Takes crosses")
    post_only: Flag = _key(True, "Takes post-only orders")
    day_order_ms: Milliseconds | None = _key(
        None,
        "If it takes no IOC: slices are day orders, which the hub cancels after this long",
    )
    file_columns: dict[FileColumn, Annotated[str, Field(max_length=100)]] = _table(
        'For reconciliation: its file\'s heading for a column, as in { price = "Px" }'
    )


class Feed(Section):
    """One FIX market data session, which `sor-hub feed` runs."""

    options: dict[str, Any] = _table("A venue's session options, such as `host` and `port`")
    enabled: Flag = _key(True, "A disabled feed does not connect")
    hours: Hours | None = _key(None, "When it connects. If unset, always")
    instruments: tuple[Name, ...] | None = _key(None, "The symbols to ask for. If unset, all")
    symbology: Literal[Symbology, "hub"] = _key("hub", "How the source writes a symbol")
    symbols: Annotated[dict[Name, Name], Field(max_length=MAX_SYMBOL_EXCEPTIONS)] = _table(
        "Its own names for up to 1,000 of the hub's symbols"
    )
    exchange_code: Name | None = _key(None, "The exchange of an entry that has no MDMkt (275)")
    exchanges: dict[Name, Name] = _table("The hub's code for each exchange that it names otherwise")
    depth: Annotated[Whole, Field(ge=0, le=1000)] = _key(
        0, "MarketDepth (264): 0 is the full book, and 1 its top"
    )
    incremental: Flag = _key(True, "Ask for incremental updates, and not a snapshot at each change")
    entries_by: Literal["auto", "id", "position", "price"] = _key(
        "auto",
        "How an update names its entry: `id`, `position`, `price`, or `auto`: the first it has",
    )
    snapshot_per_exchange: Flag = _key(
        False, "A snapshot replaces only the books of the exchanges that it names"
    )
    source_time: Flag = _key(True, "A book's age runs from the source's SendingTime (52)")
    statuses: Literal["request", "listen", "ignore"] = _key(
        "request", "`request` each symbol's status, `listen` for it unasked, or `ignore` it"
    )
    status_codes: dict[Name, StatusMeaning] = _table(
        "Its own values of tag 326: `halted`, `trading`, `restricted`, `unrestricted` or `nothing`"
    )
    high_low_bands: Flag = _key(True, "HighPx (332) and LowPx (333) in a status are price bands")


class GiveUp(Section):
    mpids: dict[str, Name] = _table("The give-up's MPID at each venue")


class InstrumentLimits(Section):
    """These replace a member's own limits, one by one, for one instrument."""

    max_order_size: Amount | None = _key(None, "An order's largest quantity")
    max_order_notional: Amount | None = _key(None, "An order's largest quantity times price")
    max_position: Amount | None = _key(
        None, "The day's largest net position in one instrument, long or short"
    )
    max_price_deviation_pct: Amount | None = _key(
        None, "How far a price may be from the NBBO, when there is one"
    )


class RiskLimits(InstrumentLimits):
    max_daily_notional: Amount | None = _key(None, "The most that it may buy and sell in a day")
    orders_per_second: Positive | None = _key(None, "The most orders that it may send in a second")
    restricted: tuple[Name, ...] = _key((), "Symbols that it may not trade")
    instruments: dict[Name, InstrumentLimits] = _table("Its limits for single instruments")


class FirmRisk(Section):
    max_daily_notional: Amount | None = _key(
        None, "The most that all members together may buy and sell in a day"
    )
    default_limits: RiskLimits | None = _key(None, "The limits of each member that has none")
    unlisted_units: Literal["allow", "refuse"] = _key(
        "allow", "`allow` or `refuse` a member that is not listed, and trades through a give-up"
    )
    require_quote: Flag = _key(False, "With no fresh quote, `max_price_deviation_pct` rejects")
    price_increments: Flag = _key(False, "Reject a price that is no multiple of its increment")
    max_like_orders: Positive | None = _key(
        None, "The most orders with the same session, member and terms in `like_orders_ms`"
    )
    like_orders_ms: Annotated[Whole, Field(gt=0, le=60_000)] = _key(
        1000, "The window of `max_like_orders`"
    )


class BusinessUnit(Section):
    mpids: dict[str, Name] = _table("The member's MPID at each venue where it may trade")
    risk: RiskLimits | None = None


class Instrument(Section):
    round_lot: Amount = _key(Decimal(100), "The size of a round lot")
    quantity_step: Amount = _key(Decimal(1), "An order's quantity is a multiple of this")
    partition: Positive = _key(1, "The partition that trades it")
    price_increment: Amount | None = _key(
        None, "A price is a multiple of this. If unset, 0.01 from 1 and 0.0001 below"
    )


class BestPrice(Section):
    allocation: Literal["greedy", "proportional", "water_filling"] = _key(
        "greedy", "How an order is split: `greedy`, `proportional` or `water_filling`"
    )
    max_slices: Annotated[Whole, Field(gt=0, le=64)] = _key(4, "Slices live at once, per order")
    max_reroutes: Annotated[Whole, Field(ge=0, le=1000)] = _key(2, "Reroutes per order")
    reroutes_per_second: Positive = _key(
        500, "Reroutes a second per session; more get `overloaded`"
    )
    fill_probability_weight_bps: Weight = _key(0, "What a certain miss adds to a venue's cost")
    toxicity_weight: Weight = _key(0, "The multiple of a venue's adverse mark-out that is added")
    reject_weight_bps: Weight = _key(0, "What a reject rate of 100% adds to a venue's cost")
    penalty_per_us: Fraction = _key("0.0000001", "The latency penalty a microsecond of round trip")
    penalty_volatility: Weight = _key(2, "How much volatility raises the penalty")
    penalty_imbalance: Weight = _key("1.5", "How much imbalance raises the penalty")
    fill_decay_per_us: Fraction = _key("0.0002", "How fast the fill rate falls with the round trip")
    fill_volatility: Fraction = _key("0.1", "How much volatility lowers the fill rate")
    fill_imbalance: Fraction = _key("0.08", "How much imbalance lowers the fill rate")
    min_fill_rate: Fraction = _key("0.5", "The fill rate's floor; 1 takes books at face value")
    slow_factor: Annotated[Weight, Field(gt=1)] = _key(
        3, "A venue is passed over while its round trip is above this times its baseline"
    )
    probe_ms: Milliseconds = _key(1000, "How often a slow venue gets a slice to be measured by")
    headroom_low_pct: Annotated[Whole, Field(ge=0, lt=100)] = _key(
        15, "A venue is passed over once less than this of its `orders_per_second` is left"
    )
    headroom_high_pct: Annotated[Whole, Field(ge=0, lt=100)] = _key(
        30, "It is used again once more than this is left"
    )


class Config(Section):
    hub: Hub
    schedule: Schedule = Schedule()
    alerts: Alerts = Alerts()
    retention: Retention = Retention()
    sessions: dict[Name, Session] = _table("Upstream sessions, by their SenderCompID")
    routing: dict[Service, PolicyName] = _table(
        "Each service's policy: `round_robin`, which is the default, or `best_price`"
    )
    best_price: BestPrice = BestPrice()
    tiers: Tiers = _table("Each service's venues, tier by tier. A service left out is closed")
    tier_overrides: dict[Name, Tiers] = _table("Tiers that replace those for one MPID or give-up")
    venues: dict[VenueName, Venue] = _table("Venues, by name")
    business_units: dict[Name, BusinessUnit] = _table("Members, by the name in their orders")
    give_ups: dict[Name, GiveUp] = _table("Give-ups, by the name in their orders")
    instruments: dict[Name, Instrument] = _table("Instruments, by full symbol")
    risk: FirmRisk = FirmRisk()
    feeds: dict[VenueName, Feed] = _table("Market data sessions, by name")
