"""The usual names of a venue's columns, and of the values in them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

from control_panel.reconcile.records import BOTH, BUY, SELL, Kind
from sor_hub.config.sheets.headings import Column, Layout, letters
from sor_hub.model.config import FileColumn


def _column(name: FileColumn, exact: str, loose: str = "") -> Column:
    """The first of the `exact` headings that a file has is taken, and a `loose` one only then."""
    required = name in ("quantity", "price")
    preferred, aliases = (text.split() for text in (exact, loose))
    return Column(name, required, aliases, preferred, lax=not required)


_COLUMNS = (
    _column(
        "exec_id",
        "ExecID ExecutionID VenueExecID ExecutionNumber ExecNo FillID TradeID MatchID MatchNumber",
        "TradeNumber TradeNo TradeRef TradeReference ExecutionRef ExecRef DealID TransactionID",
    ),
    _column(
        "ref_exec_id",
        "ExecRefID RefExecID OrigExecID OriginalExecID OriginalExecutionID OrigTradeID",
        "OriginalTradeID RefTradeID RefID",
    ),
    _column(
        "cl_ord_id",
        "VenueClOrdID ClOrdID ClientOrderID ClOrderID ClientOrdID CustomerOrderID",
        "ClientOrderRef ClientRef OrderToken CrossID",
    ),
    _column(
        "order_id",
        "VenueOrderID ExchangeOrderID OrderID",
        "OrderNumber OrderNo OrderRef OrderReference OrderReferenceNumber Order",
    ),
    _column(
        "symbol",
        "Symbol Ticker",
        "Sym Stock Security Instrument StockSymbol SymbolRoot Root SecuritySymbol TickerSymbol "
        "InstrumentSymbol TradingSymbol IssueSymbol",
    ),
    _column("suffix", "SymbolSfx SymbolSuffix", "Sfx"),
    _column("side", "Side BuySell BS", "Direction BuySellIndicator SideCode OrderSide"),
    _column(
        "quantity",
        "LastQty LastShares LastQuantity ExecQty ExecutedQty ExecutedQuantity ExecutionQuantity "
        "ExecutionQty ExecShares ExecutedShares FillQty FillQuantity FillSize TradeQty "
        "TradeQuantity TradeSize TradedQty FilledQty FilledQuantity",
        "Qty Shares Size Volume",
    ),
    _column(
        "price",
        "LastPx LastPrice ExecPrice ExecPx ExecutionPrice ExecutedPrice FillPrice FillPx "
        "TradePrice TradePx",
        "Px Prc PriceUSD",
    ),
    _column(
        "date",
        "TradeDate TradingDay TradingDate BusinessDate ExecutionDate ExecDate",
        "Day TransactionDate",
    ),
    _column(
        "time",
        "TransactTime TransactTimeUTC ExecutionTime ExecutionTimeUTC ExecTime TradeTime FillTime "
        "TransactionTime TimestampUTC Timestamp DateTime TimeUTC TimeGMT TimeET",
        "ExecutedAt SendingTime",
    ),
    _column("exec_type", "ExecType ExecutionType EventType ReportType", "Type Event"),
    _column("trans_type", "ExecTransType TransType"),
    _column(
        "status", "TradeStatus ExecStatus ExecutionStatus Status", "State OrdStatus OrderStatus"
    ),
    _column("busted", "Busted IsBusted BustFlag", "Bust Broken Cancelled Canceled CancelFlag"),
)


def layout_for(mapping: Mapping[FileColumn, str]) -> Layout:
    """A heading in the venue's mapping is that column and no other. "" leaves a column unread."""
    given = {str(name): heading for name, heading in mapping.items()}
    taken = {letters(heading) for heading in given.values()}
    columns = []
    for column in _COLUMNS:
        if heading := given.get(column.name):
            columns.append(Column(column.name, required=True, preferred=[heading]))
        elif column.required or not (column.name in given or letters(column.name) in taken):
            preferred, aliases = (
                [name for name in names if letters(name) not in taken]
                for names in (column.preferred, column.aliases)
            )
            columns.append(replace(column, preferred=preferred, aliases=aliases))
    return Layout(columns)


T = TypeVar("T")


def _meanings(words: Mapping[T, str]) -> dict[str, T]:
    return {word: meaning for meaning, text in words.items() for word in text.split()}


SIDES = _meanings({
    BUY: "1 3 b buy bought bot by buyer purchase buyminus buytocover",
    SELL: "2 4 5 6 s sell sold sld sl seller sale ss sse sx t e short shortsell sellshort "
    "shortsale sellshortexempt shortexempt sellplus selllong",
    BOTH: "8 9 a x cross crossshort crossshortexempt both",
})  # fmt: skip
KIND_WORDS = _meanings({
    Kind.FILL: "fill filled partialfill partial partiallyfilled partfilled fullfill trade traded "
    "execution executed exec done ok active valid confirmed cleared settled matched normal "
    "regular complete completed reported stands",
    Kind.BUST: "bust busted break broken tradebust tradebreak tradecancel tradecancelled "
    "tradecanceled void voided reversed reversal",
    Kind.CORRECTION: "correct corrected correction tradecorrect tradecorrection amend amended",
    Kind.CANCEL: "cancel cancelled canceled cxl cxld",
    Kind.OTHER: "new ack acknowledged accepted pendingnew pendingcancel pendingreplace replaced "
    "rejected reject expired doneforday restated orderstatus",
})  # fmt: skip
EXEC_TYPES = KIND_WORDS | _meanings({
    Kind.FILL: "f 1 2 limit market ioc cross",
    Kind.BUST: "h",
    Kind.CORRECTION: "g",
    Kind.CANCEL: "4",
    Kind.OTHER: "0 3 5 6 7 8 9 a b c d e i",
})  # fmt: skip
# The letters of a status are each venue's own: C may be cancelled, corrected or cleared.
STATUSES = KIND_WORDS | _meanings({Kind.FILL: "f 1 2", Kind.CANCEL: "4", Kind.OTHER: "0 3 8"})
TRANS_TYPES = KIND_WORDS | _meanings({
    Kind.FILL: "0 new",
    Kind.BUST: "1 cancel cancelled canceled",
    Kind.CORRECTION: "2",
    Kind.OTHER: "3 status",
})  # fmt: skip
BUST_FLAGS = _meanings({Kind.BUST: "y yes true 1 x", Kind.FILL: "n no false 0"})
