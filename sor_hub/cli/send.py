"""`sor-hub send`: one single or cross, with its reports in words."""

import secrets
import ssl
from pathlib import Path
from typing import Annotated

import typer
import uvloop

from sor_hub.cli.output import say_if_possible
from sor_hub.cli.session_options import FixVersionOption, session_like
from sor_hub.lab.counterparties.engine import Engine, hub_address
from sor_hub.lab.counterparties.orders import Request
from sor_hub.lab.counterparties.single import send_one
from sor_hub.lab.counterparties.world import password_from
from sor_hub.model.errors import HubError
from sor_hub.model.numbers import decimal_text, parse_decimal
from sor_hub.model.orders import Service, Side
from sor_hub.settings import read_settings

app = typer.Typer()

_CROSSES = {"cross": Side.SELL, "cross_short": Side.SELL_SHORT}
_SIDES = {side.value: side for side in Side} | _CROSSES


@app.command()
def send(
    side: Annotated[str, typer.Argument(help=f"{', '.join(_SIDES)}.")],
    quantity: str,
    symbol: str,
    price: Annotated[str, typer.Argument(help="The limit.")],
    unit: Annotated[
        str,
        typer.Option(help="The member; for a cross, the buyer's. Default: the session's."),
    ] = "",
    seller: Annotated[str, typer.Option(help="A cross's selling member.")] = "",
    give_up: Annotated[str, typer.Option(help="The give-up; for a cross, the buyer's.")] = "",
    account: Annotated[str, typer.Option(help="The clearing account.")] = "",
    ping: Annotated[bool, typer.Option("--ping", help="Use the ping service.")] = False,
    aon: Annotated[bool, typer.Option("--aon", help="All or none.")] = False,
    qcc: Annotated[bool, typer.Option("--qcc", help="A qualified contingent cross.")] = False,
    venue: Annotated[str, typer.Option(help="The venue, for an application's cross.")] = "",
    order_id: Annotated[str, typer.Option("--id", help="The ClOrdID. Default: a new one.")] = "",
    hub: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Default: SOR_FIX_HOST and SOR_FIX_PORT.")
    ] = "",
    comp_id: Annotated[str, typer.Option(help="The hub's CompID.")] = "SOR",
    session: Annotated[str, typer.Option(help="A session with reset_on_logon = true.")] = "MANUAL",
    reset: Annotated[
        bool, typer.Option("--reset", help="Reset the session's numbers. Never an engine's.")
    ] = False,
    password_env: Annotated[
        str | None, typer.Option(metavar="NAME", help="The variable that holds the password.")
    ] = None,
    tls: Annotated[bool, typer.Option("--tls", help="Use TLS, and verify the hub.")] = False,
    tls_ca: Annotated[Path | None, typer.Option(help="Use TLS, and trust this PEM file.")] = None,
    tls_cert: Annotated[
        Path | None, typer.Option(help="Use TLS, with this PEM file's certificate and key.")
    ] = None,
    wait: Annotated[int, typer.Option(min=1, help="Seconds to wait for the final report.")] = 10,
    fix_version: FixVersionOption = "FIX.4.4",
) -> None:
    """Send one order to a running hub, such as: send buy 100 ABC 10.25 --unit BU1

    Exit status: 0 filled, 1 not sent, 3 part filled, 4 no trade, 5 rejected, 6 outcome unknown.
    """
    kind = side.lower().replace("-", "_")
    if kind not in _SIDES:
        raise HubError(f"the side must be one of: {', '.join(_SIDES)}")
    cross = kind in _CROSSES
    if cross and (ping or not seller):
        raise HubError("a cross needs --seller, and cannot be a --ping")
    if not cross and (seller or venue):
        raise HubError("--seller and --venue are for a cross")
    request = Request(
        reference=_name(order_id, "--id") or f"SEND-{secrets.token_hex(5)}",
        service=Service.CROSS if cross else Service.PING if ping else Service.LEG_IN,
        symbol=_name(symbol, "the symbol"),
        side=_SIDES[kind],
        quantity=_amount(quantity, "the quantity"),
        price=_amount(price, "the price"),
        business_unit=_name(unit, "--unit"),
        seller_unit=_name(seller, "--seller"),
        give_up=_name(give_up, "--give-up"),
        account=_name(account, "--account"),
        all_or_none=aon,
        qcc=qcc,
        venue=_name(venue, "--venue"),
    )
    address = hub_address(hub, read_settings())
    engine = Engine(
        _name(session, "--session"),
        _name(comp_id, "--comp-id"),
        [address],
        password=password_from(password_env),
        tls=_tls_context(tls_ca, tls_cert) if tls or tls_ca or tls_cert else None,
        reset=reset,
        version=session_like(fix_version, None).version,
    )
    raise typer.Exit(uvloop.run(send_one(engine, address, request, wait, say_if_possible)))


def _name(text: str, what: str) -> str:
    if not (text.isascii() and text.isprintable()):
        raise HubError(f"{what} may hold only printable ASCII characters")
    return text


def _amount(text: str, what: str) -> str:
    try:
        value = parse_decimal(text)
    except ValueError as error:
        raise HubError(f"{what}: {error}") from error
    if value <= 0:
        raise HubError(f"{what} must be above zero")
    return decimal_text(value)


def _tls_context(authority: Path | None, certificate: Path | None) -> ssl.SSLContext:
    reading = authority
    try:
        context = ssl.create_default_context(cafile=authority)
        if reading := certificate:
            context.load_cert_chain(reading)
    except OSError as error:
        raise HubError(f"cannot use {reading} for TLS: {error.strerror or error}") from error
    return context
