"""The slippage curve, as SVG: the all-in cost against the touch, as the order grows."""

from decimal import Decimal
from html import escape
from math import ceil, floor, log10
from typing import NamedTuple

from sor_hub.model.config import Config
from sor_hub.model.numbers import decimal_text
from sor_hub.model.orders import Side
from sor_hub.model.quotes import best_price
from sor_hub.plan.decide import average_cost, decide
from sor_hub.plan.scenario import Scenario
from sor_hub.routing.best_price.allocation import MODES

POINTS = 40
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 760, 440, 70, 730, 86, 380
_COLOURS = ("#0b6bcb", "#c2570c", "#1a7f4b", "#6b7280")


class Curve(NamedTuple):
    name: str
    configured: bool
    points: list[tuple[float, float]]  # the quantity placed, and its slippage in basis points


def curves(config: Config, scenario: Scenario) -> list[Curve]:
    """One for each way in which the order could be routed."""
    order = scenario.order
    policy = config.routing.get(order.service, "round_robin")
    spreads = config.sessions[order.session].multi_venue
    drawn = []
    for mode in MODES if spreads else [config.best_price.allocation]:
        settings = config.best_price.model_copy(update={"allocation": mode})
        changes = {"best_price": settings, "routing": {order.service: "best_price"}}
        points = _points(config.model_copy(update=changes), scenario)
        configured = policy == "best_price" and mode == config.best_price.allocation
        drawn.append(Curve(mode.replace("_", " ") if spreads else "best price", configured, points))
    points = _points(config.model_copy(update={"routing": {}}), scenario)
    return [*drawn, Curve("round robin", policy == "round_robin", points)]


def draw(config: Config, scenario: Scenario) -> str:
    order, drawn = scenario.order, curves(config, scenario)
    slippages = [bps for curve in drawn for _, bps in curve.points]
    xs = _ticks(0, float(order.quantity))
    ys = _ticks(min([0, *slippages]), max([0, *slippages]))

    def x(quantity: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * quantity / xs[-1], 1)

    def y(bps: float) -> float:
        return round(_BOTTOM - (_BOTTOM - _TOP) * (bps - ys[0]) / (ys[-1] - ys[0]), 1)

    title = (
        f"Slippage: {order.side.replace('_', ' ')} up to {decimal_text(order.quantity)} "
        f"{order.symbol}, limit {decimal_text(order.price)}"
    )
    parts = [_text(_LEFT, 30, title, "start", 'font-size="17" font-weight="600"')]
    for bps in ys:
        parts.append(f'<path d="M{_LEFT} {y(bps)}H{_RIGHT}" stroke="#e2e5ea"/>')
        parts.append(_text(_LEFT - 8, y(bps) + 4, f"{bps:,.10g}", "end"))
    parts += [_text(x(quantity), _BOTTOM + 20, f"{quantity:,.10g}") for quantity in xs]
    parts.append(_text((_LEFT + _RIGHT) / 2, _HEIGHT - 14, "Quantity placed"))
    against = f"All-in cost against {decimal_text(_reference(scenario))}, in bps"
    parts.append(_text(-(_TOP + _BOTTOM) / 2, 18, against, "middle", 'transform="rotate(-90)"'))
    for index, (curve, colour) in enumerate(zip(drawn, _COLOURS, strict=False)):
        pen = f'stroke="{colour}" fill="none" stroke-linecap="round" stroke-linejoin="round" '
        pen += 'stroke-width="3"' if curve.configured else 'stroke-width="1.5" stroke-dasharray="5"'
        left = _LEFT + 170 * index
        parts.append(f'<path d="M{left} 56h22" {pen}/>')
        parts.append(_text(left + 28, 60, curve.name + " (in use)" * curve.configured, "start"))
        if curve.points:
            spots = [f"{x(quantity)},{y(bps)}" for quantity, bps in curve.points]
            parts.append(f'<polyline points="{" ".join([spots[0], *spots])}" {pen}/>')
    if not slippages:
        parts.append(_text((_LEFT + _RIGHT) / 2, (_TOP + _BOTTOM) / 2, "No slice would be sent."))
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" '
        f'font-family="sans-serif" font-size="12" fill="#1f2430"><title>{escape(title)}</title>\n'
        f'<rect width="{_WIDTH}" height="{_HEIGHT}" fill="#fff"/>\n'
        + "\n".join(parts)
        + "\n</svg>\n"
    )


def _reference(scenario: Scenario) -> Decimal:
    return best_price(scenario.books(0), scenario.order.side is Side.BUY) or scenario.order.price


def _points(config: Config, scenario: Scenario) -> list[tuple[float, float]]:
    order, reference = scenario.order, _reference(scenario)
    step = config.instruments[order.symbol].quantity_step
    steps, sign = int(order.quantity // step), 1 if order.side is Side.BUY else -1
    points = {}
    for size in sorted({steps * point // POINTS for point in range(1, POINTS + 1)} - {0}):
        part = order.model_copy(update={"quantity": size * step})
        smaller = scenario.model_copy(update={"order": part})
        attempt = decide(config, smaller)
        if (cost := average_cost(config, smaller, attempt)) is not None:
            placed = float(sum(each.quantity for each in attempt.slices))
            points[placed] = sign * float(cost / reference - 1) * 1e4
    return sorted(points.items())


def _ticks(low: float, high: float) -> list[float]:
    """About five round numbers that span the range."""
    high = high if high > low else low + 1
    unit = 10.0 ** floor(log10((high - low) / 5))
    gap = next(unit * each for each in (1, 2, 5, 10) if (high - low) / (unit * each) <= 6)
    return [gap * number for number in range(floor(low / gap), ceil(high / gap - 1e-9) + 1)]


def _text(x: float, y: float, words: str, anchor: str = "middle", more: str = "") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}" {more}>{escape(words)}</text>'
