"""A file's bytes as text, however it was saved."""

import codecs
import io
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from sor_hub.config.faults import ConfigError, Fault
from sor_hub.model.errors import HubError

MAX_FILE_BYTES = 32 * 2**20
TOO_LARGE = f"it is over the limit of {MAX_FILE_BYTES // 2**20} MiB"
PIECE_CHARS = 2**20

# UTF-32 comes first, since its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "it is a workbook or a zip archive: save it as CSV or plain text",
    b"\xd0\xcf\x11\xe0": "it is a workbook: save it as CSV or plain text",
    b"\x1f\x8b": "it is compressed: unpack it first",
}


def read_file(path: Path) -> bytes:
    """Reads only as far as shows that the file is too large."""
    try:
        with path.open("rb") as file:
            return file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise HubError(f"cannot read {path}: {error.strerror}") from error


def decode(data: bytes | str, source: str) -> str:
    """The text, with no byte-order mark and with plain newlines."""
    if len(data) > MAX_FILE_BYTES:
        raise ConfigError([Fault("", TOO_LARGE)], source)
    text = data if isinstance(data, str) else _decode_bytes(data, source)
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def stream_lines(file: BinaryIO, source: str) -> Iterator[str]:
    """As `decode`, from the file's start and a line at a time. A very long line comes in pieces."""
    file.seek(0)
    head = file.read(1024)
    _refuse_if_not_text(head, source)
    encoding = _encoding(head)
    file.seek(0)
    text = io.TextIOWrapper(file, encoding, "windows" if encoding == "utf-8" else "strict")
    try:
        for line in iter(partial(text.readline, PIECE_CHARS), ""):
            yield line.lstrip("\ufeff").rstrip("\x1a")
    except UnicodeError as error:
        raise _damaged(encoding, source) from error
    finally:
        with suppress(ValueError):  # The file's owner may have closed it already.
            text.detach()


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("windows", _as_windows)


def _refuse_if_not_text(data: bytes, source: str) -> None:
    for signature, message in _NOT_TEXT.items():
        if data.startswith(signature):
            raise ConfigError([Fault("", message)], source)


def _damaged(encoding: str, source: str) -> ConfigError:
    message = f"it is cut short or damaged: it starts as {encoding.upper()}"
    return ConfigError([Fault("", message)], source)


def _decode_bytes(data: bytes, source: str) -> str:
    _refuse_if_not_text(data, source)
    encoding = _encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeError as error:
        if encoding != "utf-8":
            raise _damaged(encoding, source) from error
    # Names are ASCII, which all Windows code pages share, so a wrong guess can only garble a
    # title or a comment.
    return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:1024]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) * 4 > len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
