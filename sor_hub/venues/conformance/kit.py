"""What the checks share: sample requests, and how a check passes, fails or is skipped."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Decimal
from itertools import count
from typing import Any, Literal, TypeVar

from sor_hub.clock import now_us
from sor_hub.model.ids import slice_id, venue_allocation_id
from sor_hub.plugin import Allocate, AllocationAction, Execution, Share, Side, SliceOrder
from sor_hub.venues.loader import describe

BLOCKING_S = 0.02
_TRIES = 5

T = TypeVar("T")


@dataclass(frozen=True)
class Result:
    rule: str
    outcome: Literal["passed", "failed", "skipped"]
    detail: str = ""


class Failed(Exception):
    """The plugin broke the rule. The message says how."""


class Skipped(Exception):
    """The rule is about something that the plugin does not do."""


@dataclass
class Samples:
    symbol: str = "ABC"
    price: Decimal = Decimal("10.25")
    mpid: str = "TEST"
    _attempts: "count[int]" = field(default_factory=lambda: count(now_us() // 1000))

    def order(self, **changes: Any) -> SliceOrder:
        """A new slice: buy 200."""
        terms = {"symbol": self.symbol, "side": Side.BUY, "price": self.price, "mpid": self.mpid}
        terms |= {"quantity": Decimal(200), **changes}
        return SliceOrder(slice_id(next(self._attempts), 1), **terms)  # type: ignore[arg-type]

    def allocation(self, order: SliceOrder, execution: Execution) -> Allocate:
        return Allocate(
            alloc_id=venue_allocation_id(next(self._attempts), 1),
            action=AllocationAction.NEW,
            ref_alloc_id=None,
            trade_date=datetime.now(UTC).date(),
            symbol=order.symbol,
            side=order.side,
            mpid=order.mpid,
            quantity=execution.quantity,
            average_price=execution.price,
            executions=(execution,),
            shares=(Share("ACCOUNT1", execution.quantity),),
        )


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise Failed(otherwise)


def only(reports: Iterable[object], kind: type[T]) -> list[T]:
    return [report for report in reports if isinstance(report, kind)]


def require_prompt(call: Callable[[], object], name: str) -> None:
    """Fail if `call` blocks. One quick call in a few passes, so a busy machine fails no plugin."""
    for _ in range(_TRIES):
        started = time.perf_counter()
        call()
        if (took_s := time.perf_counter() - started) < BLOCKING_S:
            return
    raise Failed(f"{name} took {took_s * 1000:.0f} ms, while every other order waited")


def judge(check: Callable[..., object], run: Callable[[], object]) -> Result:
    """Run a check. Its docstring is the rule that is shown to the user."""
    rule = check.__doc__ or check.__name__
    try:
        run()
    except Skipped as skip:
        return Result(rule, "skipped", str(skip))
    except Failed as failure:
        return Result(rule, "failed", str(failure))
    except (Exception, SystemExit) as error:
        return Result(rule, "failed", describe(error))
    return Result(rule, "passed")
