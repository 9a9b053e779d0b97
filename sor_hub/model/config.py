"""The configuration's schema. Checks that span keys are in `sor_hub.config`."""

from datetime import date, time
from decimal import Decimal
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, IPvAnyNetwork

from sor_hub.model.orders import Service

Positive = Annotated[int, Field(gt=0)]
Milliseconds = Annotated[int, Field(gt=0, le=86_400_000)]
Amount = Annotated[Decimal, Field(gt=0, max_digits=24, decimal_places=12)]
Tiers = dict[Service, tuple[tuple[str, ...], ...]]
Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
PolicyName = Literal["round_robin", "best_price"]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, validate_default=True)


class Hub(Section):
    comp_id: str
    timezone: str = "America/New_York"
    day_starts: time = time(0, 0)
    recovery: Literal["break", "report"] = "break"
    max_order_age_ms: Milliseconds = 5000
    max_quote_age_ms: Milliseconds = 2000


class Schedule(Section):
    """Trading hours, in the hub's time zone. With none set the hub is always open."""

    opens: time | None = None
    closes: time | None = None
    days: tuple[Weekday, ...] = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
    holidays: tuple[date, ...] = ()


class Alerts(Section):
    email: tuple[str, ...] = ()
    sender: str = "sor-hub@localhost"


class Retention(Section):
    keep_days: Positive | None = None


class Budget(Section):
    cross: Milliseconds = 1000
    single: Milliseconds = 500


class Session(Section):
    role: Literal["engine", "application", "drop_copy"] = "engine"
    partitions: tuple[Positive, ...] = (1,)
    budget_ms: Budget = Budget()
    allow: tuple[IPvAnyNetwork, ...] = ("127.0.0.0/8", "::1/128")  # type: ignore[assignment]
    password_env: str | None = None
    certificate_name: str | None = None
    confirms_trades: bool = False
    confirm_timeout_ms: Milliseconds = 5000
    announce_status: bool = True
    reset_on_logon: bool = False
    reset_daily: bool = False
    multi_venue: bool = False
    max_in_flight: Positive = 2000


class Venue(Section):
    plugin: str = "generic_fix"
    enabled: bool = True
    sla_ms: Milliseconds = 50
    timeout_ms: Milliseconds = 250
    max_timeouts: Positive = 3
    max_retries: Positive = 1
    retry_pause_ms: Annotated[int, Field(ge=0, le=86_400_000)] = 10
    min_size: Amount | None = None
    max_size: Amount | None = None
    min_notional: Amount | None = None
    max_notional: Amount | None = None
    odd_lots: bool = True
    price_decimals: Annotated[int, Field(ge=0, le=12)] = 4
    qcc_only: bool = False
    allocations: bool = False
    allocation_timeout_ms: Milliseconds = 5000
    bust: Literal["fix", "email"] = "fix"
    bust_timeout_ms: Milliseconds = 5000
    shutoff_on_manual_bust: bool = True
    desk_email: tuple[str, ...] = ()
    exchange_code: str | None = None
    options: dict[str, Any] = Field(default_factory=dict)


class GiveUp(Section):
    mpids: dict[str, str] = Field(default_factory=dict)


class BusinessUnit(Section):
    mpids: dict[str, str] = Field(default_factory=dict)


class Instrument(Section):
    round_lot: Amount = Decimal(100)
    quantity_step: Amount = Decimal(1)
    partition: Positive = 1


class Config(Section):
    hub: Hub
    schedule: Schedule = Schedule()
    alerts: Alerts = Alerts()
    retention: Retention = Retention()
    sessions: dict[str, Session] = Field(default_factory=dict)
    routing: dict[Service, PolicyName] = Field(default_factory=dict)
    tiers: Tiers = Field(default_factory=dict)
    tier_overrides: dict[str, Tiers] = Field(default_factory=dict)
    venues: dict[str, Venue] = Field(default_factory=dict)
    business_units: dict[str, BusinessUnit] = Field(default_factory=dict)
    give_ups: dict[str, GiveUp] = Field(default_factory=dict)
    instruments: dict[str, Instrument] = Field(default_factory=dict)
