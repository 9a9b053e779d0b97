"""The names and types of the FIX fields that the hub reads, writes or commonly sees."""

_FIELDS_BY_TYPE = {
    "STRING": """
        1 Account 8 BeginString 10 CheckSum 11 ClOrdID 17 ExecID 19 ExecRefID 22 SecurityIDSource
        35 MsgType 37 OrderID 41 OrigClOrdID 48 SecurityID 49 SenderCompID 50 SenderSubID 55 Symbol
        56 TargetCompID 57 TargetSubID 58 Text 65 SymbolSfx 70 AllocID 72 RefAllocID 76 ExecBroker
        79 AllocAccount 109 ClientID 112 TestReqID 115 OnBehalfOfCompID 116 OnBehalfOfSubID
        128 DeliverToCompID 129 DeliverToSubID 142 SenderLocationID 143 TargetLocationID
        144 OnBehalfOfLocationID 145 DeliverToLocationID 439 ClearingFirm 461 CFICode
        167 SecurityType 198 SecondaryOrderID 335 TradSesReqID 336 TradingSessionID
        347 MessageEncoding 372 RefMsgType 375 ContraBroker 379 BusinessRejectRefID 448 PartyID
        523 PartySubID 526 SecondaryClOrdID 548 CrossID 553 Username 554 Password 583 ClOrdLinkID
        790 OrdStatusReqID 793 SecondaryAllocID 925 NewPassword 20010 HubReason
        848 TargetStrategyParameters 1128 ApplVerID 1129 CstmApplVerID 1137 DefaultApplVerID
        1300 MarketSegmentID 1408 DefaultCstmApplVerID 5700 LocateBroker
    """,
    "CHAR": """
        20 ExecTransType 21 HandlInst 39 OrdStatus 40 OrdType 47 Rule80A 54 Side 59 TimeInForce
        71 AllocTransType 127 DKReason 150 ExecType 263 SubscriptionRequestType
        434 CxlRejResponseTo 447 PartyIDSource 528 OrderCapacity 1036 ExecAckStatus
        63 SettlType 20001 HubService 20003 HubUrgency 1100 TriggerType
    """,
    "INT": """
        87 AllocStatus 88 AllocRejCode 98 EncryptMethod 102 CxlRejReason 103 OrdRejReason
        108 HeartBtInt 340 TradSesStatus 371 RefTagID 373 SessionRejectReason
        380 BusinessRejectReason 452 PartyRole 549 CrossType 550 CrossPrioritization 626 AllocType
        803 PartySubIDType 851 LastLiquidityInd 857 AllocNoOrdersType
        201 PutOrCall 423 PriceType 854 QtyType 1688 ShortSaleExemptionReason
        460 Product 775 BookingType 847 TargetStrategy 1094 PegPriceType 1156 ApplExtID
        1407 DefaultApplExtID 1409 SessionStatus 1803 AuctionType
    """,
    "BOOLEAN": """
        43 PossDupFlag 97 PossResend 114 LocateReqd 123 GapFillFlag 141 ResetSeqNumFlag
        325 UnsolicitedIndicator 797 CopyMsgIndicator 20002 HubQCC 20011 HubLateFill 121 ForexReq
    """,
    "SEQNUM": """
        7 BeginSeqNo 16 EndSeqNo 34 MsgSeqNum 36 NewSeqNo 45 RefSeqNum 369 LastMsgSeqNumProcessed
        789 NextExpectedMsgSeqNum
    """,
    "QTY": """
        14 CumQty 32 LastQty 38 OrderQty 53 Quantity 80 AllocQty 110 MinQty 111 MaxFloor
        151 LeavesQty 437 ContraTradeQty 152 CashOrderQty 192 OrderQty2 1089 MatchIncrement
    """,
    "NUMINGROUP": """
        73 NoOrders 78 NoAllocs 124 NoExecs 382 NoContraBrokers 453 NoPartyIDs 552 NoSides
        802 NoPartySubIDs 232 NoStipulations 711 NoUnderlyings 957 NoStrategyParameters
    """,
    "PRICE": "6 AvgPx 31 LastPx 44 Price 99 StopPx 202 StrikePrice 640 Price2 1102 TriggerPrice",
    "UTCTIMESTAMP": """
        52 SendingTime 60 TransactTime 122 OrigSendingTime 126 ExpireTime 168 EffectiveTime
    """,
    "LOCALMKTDATE": "64 SettlDate 75 TradeDate 541 MaturityDate 193 SettlDate2",
    "PERCENTAGE": "223 CouponRate 236 Yield 516 OrderPercent 849 ParticipationRate",
    "FLOAT": "231 ContractMultiplier",
    "MONTHYEAR": "200 MaturityMonthYear",
    "PRICEOFFSET": "211 PegOffsetValue 218 Spread 389 DiscretionOffsetValue",
    "LENGTH": "9 BodyLength 95 RawDataLength 354 EncodedTextLen",
    "DATA": "96 RawData 355 EncodedText",
    "EXCHANGE": "30 LastMkt 100 ExDestination 207 SecurityExchange",
    "CURRENCY": "15 Currency 120 SettlCurrency",
    "MULTIPLEVALUESTRING": "18 ExecInst",
}

_FIELDS = sorted(
    (int(tag), name, kind)
    for kind, words in _FIELDS_BY_TYPE.items()
    for tag, name in zip(words.split()[::2], words.split()[1::2], strict=True)
)

TAG_NAMES: dict[int, str] = {tag: name for tag, name, _ in _FIELDS}
TAG_TYPES: dict[int, str] = {tag: kind for tag, _, kind in _FIELDS}

MESSAGE_NAMES: dict[str, str] = {
    "0": "Heartbeat",
    "1": "TestRequest",
    "2": "ResendRequest",
    "3": "Reject",
    "4": "SequenceReset",
    "5": "Logout",
    "A": "Logon",
    "D": "NewOrderSingle",
    "s": "NewOrderCross",
    "F": "OrderCancelRequest",
    "G": "OrderCancelReplaceRequest",
    "H": "OrderStatusRequest",
    "BN": "ExecutionAcknowledgement",
    "Q": "DontKnowTrade",
    "J": "AllocationInstruction",
    "P": "AllocationInstructionAck",
    "g": "TradingSessionStatusRequest",
    "8": "ExecutionReport",
    "9": "OrderCancelReject",
    "h": "TradingSessionStatus",
    "j": "BusinessMessageReject",
}

_LABELS = {str(tag): f"{name} ({tag})" for tag, name in TAG_NAMES.items()}


def label(tag: str) -> str:
    """A tag's name and number for use in a text, such as "OrderQty (38)"."""
    return _LABELS.get(tag) or f"Tag {tag}"
