"""Coverage-guided fuzzing of the quote reader, against the standard library's JSON reader.

pip install atheris msgspec
PYTHONPATH=. python tests/fuzz/fuzz_quotes.py -max_total_time=600
"""

import json
import sys
from decimal import Decimal

import atheris

with atheris.instrument_imports(include=["sor_hub"]):
    from sor_hub.quotes.parser import MAX_LEVELS, parse_quote

# An input is tried whole, and in each place where a quote holds a value.
SHAPES = (
    b"%b",
    b'{"symbol":"A","exchange":"Q",%b}',
    b'{"symbol":"%b","exchange":"Q","bids":[]}',
    b'{"symbol":"A","exchange":"Q","bids":[[%b]],"asks":[["10.25","5"]]}',
    b'{"symbol":"A","exchange":"Q","bids":[[9,1]],"asks":[[10,1],[%b,1]]}',
    b'{"symbol":"A","exchange":"Q","bids":[[9,"%b"]]}',
)


def check(data):
    try:
        book = parse_quote(data, 1)
    except ValueError:
        return
    # Bytes that are not UTF-8 can hide only in a field that the hub ignores.
    text = data.decode(json.detect_encoding(data), errors="replace")
    expected = json.loads(text, parse_float=str, parse_int=str, strict=False)
    assert book.symbol == expected["symbol"].strip()
    for name, levels in (("bids", book.bids), ("asks", book.asks)):
        rows = (expected.get(name) or [])[:MAX_LEVELS]
        assert list(levels) == [(Decimal(price), Decimal(size)) for price, size in rows]
        prices = [price for price, _ in levels]
        assert prices == sorted(prices, reverse=name == "bids")
        assert all(0 < number < 10**10 for level in levels for number in level)
    assert not (book.bids and book.asks and book.bids[0][0] > book.asks[0][0])


def check_every_shape(data):
    for shape in SHAPES:
        check(shape % data)


if __name__ == "__main__":
    atheris.Setup(sys.argv, check_every_shape)
    atheris.Fuzz()
