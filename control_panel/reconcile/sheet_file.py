"""A venue's CSV file or workbook, a row at a time."""

import os
import re
from collections.abc import Iterator, Mapping
from decimal import Decimal
from functools import lru_cache
from itertools import chain, islice
from typing import BinaryIO

from control_panel.reconcile import columns
from control_panel.reconcile.dates import Calendar, sortable_clock
from control_panel.reconcile.records import BUY, SELL, Kind, Line, Remarks, Stamp
from sor_hub.config.faults import ConfigError, quoted
from sor_hub.config.sheets.grid import Date, Number, Row
from sor_hub.config.sheets.headings import letters
from sor_hub.config.sheets.spreadsheet import Sheet, decimal_mark, plain_number, stream_sheet
from sor_hub.model.config import FileColumn
from sor_hub.model.numbers import decimal_text, parse_decimal

MAX_ROWS = 5_000_000
_ROWS_FOR_DECIMAL_MARK = 2000
_IDS = ("exec_id", "ref_exec_id", "cl_ord_id", "order_id")
_KINDS = {
    "busted": columns.BUST_FLAGS,
    "trans_type": columns.TRANS_TYPES,
    "exec_type": columns.EXEC_TYPES,
    "status": columns.STATUSES,
}
_TOTAL = re.compile(r"(?:grand |sub-?)?(?:totals?|sum|summe|gesamt|count|trailer)\b", re.IGNORECASE)
_ROUNDED = re.compile(r"[0-9](?:[.,]([0-9]+)E\+?|E\+)([0-9]{1,2})", re.IGNORECASE)
_WHOLE = re.compile(r"[0-9]+[.,]0|[0-9]{1,3}(?:,[0-9]{3})+")
_DRESSING = re.compile(r"US\$|USD|[$€£]|^'")
_VARIES_IN_A_REPEAT = re.compile("dup|resen|time|seq")
_BLANKS = frozenset(("-", "n/a", "N/A", "NA", "NULL", "null", "None", "#N/A"))
_PLAIN_SIDES = {"b", "s", *(word for word in columns.SIDES if len(word) > 1)}
_CURE = "name the right heading in the venue's file_columns"

_letters = lru_cache(maxsize=4096)(letters)


def sheet_lines(
    file: BinaryIO,
    title: str | None,
    mapping: Mapping[FileColumn, str],
    calendar: Calendar,
    remarks: Remarks,
) -> Iterator[tuple[Line, Stamp | None]]:
    file.seek(max(file.seek(0, os.SEEK_END) - 4, 0))
    ends_a_line = file.read().rstrip(b"\0\x1a").endswith((b"\n", b"\r"))
    try:
        sheet = stream_sheet(file, columns.layout_for(mapping), remarks.source, title, MAX_ROWS)
    except ConfigError as error:
        if "column" in (first := error.faults[0]).message:
            message = "; ".join(fault.message for fault in error.faults[:5])
            raise remarks.refusal(f"{message} (or {_CURE})", first.place) from error
        raise
    if sheet.columns.keys().isdisjoint(("exec_id", "cl_ord_id", "order_id")):
        raise remarks.refusal(f"it has no column exec_id, cl_ord_id or order_id: {_CURE}")
    for name, heading in mapping.items():
        if heading and letters(sheet.headings[sheet.columns[name]]) != letters(heading):
            raise remarks.refusal(f"it has no column {quoted(heading)}: {_CURE}")
    remarks.notes += [note for note in sheet.notes if ", and not " in note or "To have" in note]
    if sheet.ignored:
        remarks.notes.append(f"Columns not read: {', '.join(map(quoted, sheet.ignored[:20]))}.")
    if lacking := [name for name in ("symbol", "side") if name not in sheet.columns]:
        remarks.notes.append(f"The file has no column for {' or '.join(lacking)}.")
    first_rows = list(islice(sheet.rows, _ROWS_FOR_DECIMAL_MARK))
    if "side" not in sheet.columns and "side" not in mapping:
        _refuse_unread_sides(sheet, first_rows, remarks)
    reader = _Reader(sheet, first_rows, calendar, remarks)
    widths: set[int] = set()  # of the records before this row
    is_cut, number = False, 0
    for number, cells in chain(first_rows, sheet.rows):
        is_cut = len(widths) == 1 and len(cells) < min(widths) and not _is_remark(cells)
        try:
            if found := reader.read(number, cells):
                widths.add(len(cells))
                yield found
        except ValueError as error:
            raise remarks.refusal(str(error), f"row {number}") from None
    if is_cut and sheet.delimiter and not ends_a_line:
        message = "it has fewer cells than the rows above, and no line end: is the file cut short?"
        raise remarks.refusal(message, f"row {number}")


def _is_remark(cells: list[str]) -> bool:
    first = next(filter(None, cells))
    is_prose = not first[0].isdigit() and (" " in first or first.isalpha())
    return bool(_TOTAL.match(first)) or (len(cells) == 1 and is_prose)


def _refuse_unread_sides(sheet: Sheet, rows: list[Row], remarks: Remarks) -> None:
    """The column is not simply taken, since it may give the other party's side."""
    for at, heading in enumerate(sheet.headings):
        said = {_letters(cell) for _, cells in rows for cell in cells[at : at + 1]} - {""}
        if said and said <= _PLAIN_SIDES and at not in sheet.columns.values():
            raise remarks.refusal(
                f"the column {quoted(heading)} seems to give the side, and is not read: "
                'name it as the side in the venue\'s file_columns, or set side = "" there'
            )


class _Reader:
    def __init__(
        self, sheet: Sheet, first: list[Row], calendar: Calendar, remarks: Remarks
    ) -> None:
        self._sheet, self._calendar, self._remarks = sheet, calendar, remarks
        places = sheet.columns
        self._unread = [
            at
            for at, heading in enumerate(sheet.headings)
            if at not in places.values() and not _VARIES_IN_A_REPEAT.search(letters(heading))
        ]
        self._kinds = [name for name in _KINDS if name in places]
        heading = letters(sheet.headings[places["time"]]) if "time" in places else ""
        self._utc = heading.endswith(("utc", "gmt"))
        numbers = (
            cell if isinstance(cell, Number) else _undressed(cell).lstrip("-")
            for _, cells in first
            for at in (places["quantity"], places["price"])
            for cell in cells[at : at + 1]
        )
        marks = set(map(decimal_mark, numbers)) - {""}
        self._mark = marks.pop() if len(marks) == 1 else ""
        self._shares = Decimal(0)
        self._signs_of_sales: set[bool] = set()
        self._number = lru_cache(maxsize=8192, typed=True)(self._read_number)

    def read(self, number: int, cells: list[str]) -> tuple[Line, Stamp | None] | None:
        places, size = self._sheet.columns, len(cells)
        row = {name: cells[at] for name, at in places.items() if at < size and cells[at]}
        if not _BLANKS.isdisjoint(cells):
            row = {k: v for k, v in row.items() if v not in _BLANKS or k in ("symbol", "suffix")}
        if self._is_no_record(row, cells):
            self._remarks.counts["Totals and other rows that name no trade, passed over"] += 1
            return None
        if size <= max(places["quantity"], places["price"]):
            raise ValueError("it has fewer cells than the header: is the file cut short?")
        if any(cells[len(self._sheet.headings) :]):
            raise ValueError("it has more cells than the header: put a number's comma in quotes")
        kind = self._kind(row) if self._kinds else None
        stamp = self._stamp(row)
        quantity = self._number(row["quantity"], "quantity") if "quantity" in row else ""
        price = self._number(row["price"], "price") if "price" in row else ""
        rest = self._rest(cells, kind) if self._unread else 0
        if kind is None:
            is_nothing = quantity == "0" or not (quantity or price.strip("0"))
            kind = Kind.OTHER if is_nothing else Kind.FILL
        elif kind is Kind.FILL and quantity == "0" and "exec_type" not in row:
            kind = Kind.OTHER
        elif kind is Kind.CORRECTION and quantity == "0":
            kind = Kind.BUST
        if kind is Kind.OTHER:
            return Line(number, kind), stamp
        has_terms = quantity.strip("0") and price.strip("0") and not price.startswith("-")
        if kind in (Kind.FILL, Kind.CORRECTION) and not has_terms:
            raise ValueError("a fill needs a quantity, and a price above zero")
        exec_id, ref, cl_ord_id, order_id = [self._id(row.get(name, "")) for name in _IDS]
        if not (exec_id or ref or cl_ord_id or order_id):
            if rounded := next((row[name] for name in _IDS if name in row), None):
                raise ValueError(
                    f"a spreadsheet has rounded the id {quoted(rounded)}: use the venue's own file"
                )
            raise ValueError("it has no ExecID and names no order")
        self._shares += Decimal(quantity or 0)
        line = Line(
            number,
            kind,
            exec_id,
            ref,
            cl_ord_id,
            order_id,
            str(row.get("symbol", "")),
            str(row.get("suffix", "")) if "suffix" in places else None,
            self._side(row, kind, quantity.startswith("-")),
            quantity.lstrip("-"),
            price,
            "" if kind is Kind.FILL else sortable_clock(row.get("time") or row.get("date", "")),
            rest,
        )
        return line, stamp

    def _is_no_record(self, row: dict[str, str], cells: list[str]) -> bool:
        """Whether it is a row of totals or a remark. SUM may be a symbol too."""
        is_priced = "quantity" in row and "price" in row
        if is_priced and _letters(row.get("side", "")) in columns.SIDES:
            return False
        first = next(filter(None, cells))
        if label := _TOTAL.match(first):
            # An account may be called Total Return, and then its row has an id as well.
            is_name = first[label.end() :].strip(" :") and any(
                row.get(name, first) != first for name in _IDS
            )
            return not (is_priced and (is_name or first == row.get("symbol")))
        if any(name in row for name in _IDS):
            return sum(map(bool, cells)) == 1 and (" " in first or not first[-1].isdigit())
        if "symbol" in row and "quantity" in row and (is_priced or "side" in row):
            return False
        # A row with terms and no id may be a fill, unless its quantity is the sum of those above.
        return not is_priced or Decimal(self._number(row["quantity"], "quantity")) == self._shares

    def _kind(self, row: dict[str, str]) -> Kind | None:
        said = {}
        for name in self._kinds:
            if name in row:
                if (kind := _KINDS[name].get(_letters(row[name]))) is None:
                    raise ValueError(
                        f"it is not clear if the {name} {quoted(row[name])} is a fill, a bust or "
                        f"a correction: write one of those words, or {_CURE}"
                    )
                said[name] = kind
        for kind in (Kind.BUST, Kind.CORRECTION):
            if kind in said.values():
                return kind
        if said.get("trans_type") is Kind.OTHER:
            return Kind.OTHER
        kind = said.get("exec_type") or said.get("status")
        if said.get("status") is Kind.CANCEL and self._heading("status").startswith("trade"):
            return Kind.BUST
        if kind is Kind.FILL and said.get("status") is Kind.CANCEL:
            # An order may be cancelled with its last fill, but a trade that is cancelled is bust.
            return kind if self._heading("status").startswith("ord") else Kind.CANCEL
        if kind is Kind.OTHER and "exec_type" not in said and self._is_of_a_fill(row):
            raise ValueError(
                f"the status {quoted(row['status'])} may be an order's or a trade's: "
                "add a column exec_type, or remove the rows that are not fills"
            )
        return kind

    def _heading(self, name: str) -> str:
        return _letters(self._sheet.headings[self._sheet.columns[name]])

    def _is_of_a_fill(self, row: dict[str, str]) -> bool:
        """Whether it has a last quantity and price, which no mere order has."""
        heading = self._heading("quantity")
        terms = (row.get(name, "").strip("0.,") for name in ("quantity", "price"))
        return heading.startswith(("last", "exec", "fill", "trade")) and all(terms)

    def _rest(self, cells: list[str], kind: Kind | None) -> int:
        words = []
        for at in self._unread:
            if at < len(cells) and cells[at][:1].isalpha():
                words.append(cells[at])
                meant = columns.KIND_WORDS.get(_letters(cells[at]))
                hides = meant in (Kind.BUST, Kind.CORRECTION) or (meant is Kind.CANCEL and not kind)
                if hides and kind in (None, Kind.FILL):
                    raise ValueError(
                        f"the column {quoted(self._sheet.headings[at])} says {quoted(cells[at])}, "
                        "and is not read: name it as the status in the venue's file_columns"
                    )
        return hash(tuple(words))

    def _stamp(self, row: dict[str, str]) -> Stamp | None:
        if "date" in row and (stamp := self._calendar.stamp(row["date"], is_day=True)):
            return stamp
        if not (text := row.get("time")):
            return None
        # FIX's own form of a time is always in UTC.
        return self._calendar.stamp(text, utc=self._utc or text[8:9] + text[11:12] == "-:")

    def _side(self, row: dict[str, str], kind: Kind, negative: bool) -> str:
        side = columns.SIDES.get(_letters(row["side"])) if "side" in row else ""
        if side is None:
            raise ValueError(f"{quoted(row['side'])} is not a side: write Buy, Sell or Cross")
        if kind is not Kind.FILL:
            return side
        if side == SELL:
            self._signs_of_sales.add(negative)
        if (negative and side == BUY) or len(self._signs_of_sales) > 1:
            raise ValueError(
                "a negative quantity here may be a sale or a reversal: "
                "give a reversal the status Bust"
            )
        if negative and "side" not in self._sheet.columns:
            self._remarks.signed = True
        return side or (SELL if negative else "")

    def _read_number(self, cell: str, name: str) -> str:
        text = _undressed(cell)
        digits = Number(text.lstrip("-")) if isinstance(cell, Number) else text.removeprefix("-")
        plain = plain_number(digits, self._sheet.delimiter, self._mark)
        try:
            value = parse_decimal(plain)
        except ValueError:
            made = ": a spreadsheet has made a date of it" if isinstance(cell, Date) else ""
            raise ValueError(f"the {name} {quoted(cell)} is not a number{made}") from None
        return decimal_text(-value if text.startswith("-") else value)

    def _id(self, cell: str) -> str:
        """Empty if a spreadsheet has lost some of its digits."""
        if cell.isalnum() or not cell:
            return str(cell)
        if rounded := _ROUNDED.fullmatch(cell):
            if len(rounded[1] or "") == int(rounded[2]):
                return plain_number(cell, "")
            self._remarks.counts["Ids that a spreadsheet had rounded, and that were not used"] += 1
            return ""
        if _WHOLE.fullmatch(cell):
            return re.sub(r"[.,]0$|,", "", cell)
        return cell.removeprefix("'")


def _undressed(cell: str) -> str:
    """A number with no currency, and with a minus sign in front for any way of writing one."""
    text = _DRESSING.sub("", cell).replace("\N{MINUS SIGN}", "-").strip()
    if text.endswith("-") or (text.startswith("(") and text.endswith(")")):
        return "-" + text.strip("()- ")
    return text.removeprefix("+")
