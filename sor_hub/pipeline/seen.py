"""What may have been seen today, in a fixed 32 MB: a Bloom filter with one word per entry.

A "no" is certain, and spares the order a look in the database. A "yes" is checked there, so a
false one costs only that look. They grow more common as the filter fills.
"""

from array import array
from collections.abc import Hashable

_WORDS = 1 << 22
_TWO_BITS = [(1 << a) | (1 << b) for a in range(32) for b in range(32, 64)]


class Seen:
    def __init__(self, words: int = _WORDS) -> None:
        self._words = array("Q", bytes(8 * words))

    def add(self, entry: Hashable) -> None:
        index, bits = self._place(entry)
        self._words[index] |= bits

    def __contains__(self, entry: Hashable) -> bool:
        index, bits = self._place(entry)
        return self._words[index] & bits == bits

    def _place(self, entry: Hashable) -> tuple[int, int]:
        code = hash(entry)
        high = code >> 32 & 0x3FFFFFFF
        bits = _TWO_BITS[high & 1023] | _TWO_BITS[high >> 10 & 1023] | _TWO_BITS[high >> 20]
        return code % len(self._words), bits
