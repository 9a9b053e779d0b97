"""The PROXY protocol, versions 1 and 2: how a load balancer says whose connection it carries."""

from collections.abc import Iterable
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address

Address = IPv4Address | IPv6Address

MAX_HEADER_BYTES = 4096

_V1_START = b"PROXY "
_V1_SHORTEST = len(b"PROXY UNKNOWN\r\n")
_V1_LONGEST = 107
_V2_START = b"\r\n\r\n\x00\r\nQUIT\n"
_V2_FIXED_BYTES = 16
_V2_LOCAL, _V2_PROXY = 0x20, 0x21
_V2_ADDRESS_BYTES = {0x11: 4, 0x21: 16}  # TCP over IPv4, and over IPv6


def plain_address(address: str | bytes) -> Address:
    """An IPv4 peer of a dual-stack socket is known by its IPv4 address. Raises ValueError."""
    parsed = ip_address(address.partition("%")[0] if isinstance(address, str) else address)
    return (parsed.ipv4_mapped or parsed) if isinstance(parsed, IPv6Address) else parsed


def is_within(address: Address, networks: Iterable[IPv4Network | IPv6Network]) -> bool:
    """Whether the address is in one of the networks, which may use IPv4-mapped IPv6 form."""
    mapped = IPv6Address(f"::ffff:{address}") if address.version == 4 else address
    return any(
        address in network or (network.prefixlen >= 96 and mapped in network)
        for network in networks
    )


def bytes_wanted(data: bytes) -> int:
    """How many more bytes certainly belong to the header, or 0 when it is whole.

    What follows may be a TLS handshake, so not one byte too many may be read. Raises ValueError for
    a bad header.
    """
    if _V1_START.startswith(data[: len(_V1_START)]):
        if data.endswith(b"\r\n"):
            return 0
        if len(data) >= _V1_LONGEST:
            raise ValueError("the PROXY line is too long")
        return max(_V1_SHORTEST - len(data), 1 if data.endswith(b"\r") else 2)
    if not _V2_START.startswith(data[: len(_V2_START)]):
        raise ValueError("a proxy must begin with a PROXY header")
    if len(data) < _V2_FIXED_BYTES:
        return _V2_FIXED_BYTES - len(data)
    size_bytes = _V2_FIXED_BYTES + int.from_bytes(data[14:16])
    if size_bytes > MAX_HEADER_BYTES:
        raise ValueError("the PROXY header is too long")
    return size_bytes - len(data)


def source(header: bytes) -> Address | None:
    """The client in a whole header; None if the proxy names none. Raises ValueError."""
    return _source_v1(header) if header.startswith(_V1_START) else _source_v2(header)


def _source_v1(header: bytes) -> Address | None:
    words = header[:-2].decode("latin-1").split(" ")
    if words[1] == "UNKNOWN":
        return None
    if len(words) != 6 or words[1] not in ("TCP4", "TCP6"):
        raise ValueError("the PROXY line is malformed")
    try:
        return plain_address(words[2])
    except ValueError:
        raise ValueError("the PROXY line has no valid address") from None


def _source_v2(header: bytes) -> Address | None:
    command, family, addresses = header[12], header[13], header[_V2_FIXED_BYTES:]
    if command not in (_V2_LOCAL, _V2_PROXY):
        raise ValueError("the PROXY header has an unknown version or command")
    size_bytes = _V2_ADDRESS_BYTES.get(family)
    if command == _V2_LOCAL or size_bytes is None:
        return None
    if len(addresses) < 2 * size_bytes + 4:
        raise ValueError("the PROXY header is too short for its addresses")
    return plain_address(addresses[:size_bytes])
