"""Five exchanges' rules, from their specifications.

They share nothing with the hub's profiles, so that each checks the other. Where a specification
does not say what becomes of an undefined tag or of 141=Y, the venue refuses it.
"""

from dataclasses import replace

from sor_hub.lab.counterparties.strict.rules import (
    Form,
    Lockout,
    Needs,
    Replies,
    Rules,
    Tags,
    Throttle,
    one_of,
    stamp,
    text,
)

_HEADER = "8 9 35 34 49 52 56"
_NUMBER = Form("[0-9]{1,18}", "a whole number")
_FLAG = one_of("Y N")
_MPID = Form("[A-Z]{4}", "an MPID of four capitals")
_CAPACITY = one_of("A P R")
_MILLISECONDS = stamp(r"\.[0-9]{3}", "a UTC time in milliseconds")


def _times(form: Form) -> dict[str, Form]:
    return dict.fromkeys(("52", "60", "122"), form)


_SESSION = {
    "0": Tags("", "112"),
    "1": Tags("112"),
    "2": Tags("7 16"),
    "3": Tags("45", "58 371 372 373"),
    "4": Tags("36", "123"),
    "5": Tags("", "58"),
}
_FORMS = {
    **dict.fromkeys(("7", "16", "36", "45", "108", "110", "111"), _NUMBER),
    **dict.fromkeys(("43", "97", "123"), _FLAG),
    **_times(_MILLISECONDS),
    "38": Form("[1-9][0-9]{0,8}", "a whole number of shares"),
    "40": one_of("1 2 P"),
    "44": Form(
        r"[1-9][0-9]{0,8}(\.[0-9]{1,2}0{0,7})?|0?\.(?=.*[1-9])[0-9]{1,4}0{0,5}",
        "a price in cents, or below a dollar in hundredths of a cent",
    ),
    "54": one_of("1 2 5 6"),
    "98": one_of("0"),
    "141": Form("N", "N, since only the venue resets sequence numbers"),
}
_LIMIT = Needs("40", "2", "44")
_LOCATE = Needs("54", "5 6 9 A", "114", one_of("N"))
_RESENT = Needs("43", "Y", "122")

_NYSE_BARRED = ",;|@<>&'\""
# NYSE Pillar Gateway FIX Protocol Specification 5.15. Its reason codes and liquidity indicators
# are published apart, so those here have the right form only.
NYSE = Rules(
    comp_id="XNYS",
    header=Tags(_HEADER, "43 50 57 97 115 116 122 128"),
    messages={
        **_SESSION,
        "A": Tags("98 108 553 554", "95 96 141"),
        "3": Tags("45", "58 371 372 373 789"),
        "4": Tags("36 123"),
        "5": Tags("", "58 789 1409"),
        "D": Tags(
            "11 38 40 54 55 59 115 386 336 528",
            "1 18 44 58 60 63 65 109 110 111 114 126 168 849 5700 7928 9202 9303 9403 9416 9448 "
            "9451 9453 9478 20001 20002 20003 20011 20012 20013 20046 20047 20048 20049 20050 "
            "20051 20052",
        ),
        "F": Tags("11 41 54 55 115", "37 60 65 20011"),
    },
    forms={
        **_FORMS,
        **dict.fromkeys(("11", "41"), text(20, _NYSE_BARRED)),
        "1": text(16, _NYSE_BARRED),
        "18": one_of("f R P M N y L"),
        "37": Form("[1-9]|1[0-2]", "a bulk cancel code"),
        "40": one_of("1 2 7 P"),
        "49": text(32),
        "50": text(32),
        "57": one_of("RET"),
        "58": text(100),
        "59": one_of("0 2 3 7"),
        "95": one_of("3"),
        "96": Form("[012][01][TNOCD]", "three settings, such as 10T"),
        "108": Form("[1-9]|[1-5][0-9]|60", "from 1 to 60"),
        "112": text(20),
        "114": one_of("N"),
        "115": _MPID,
        "116": text(4, _NYSE_BARRED),
        "336": one_of("1 2 3 4 5 6"),
        "386": one_of("1"),
        "528": _CAPACITY,
        "553": text(16),
        "554": text(32),
        "5700": text(4),
        "7928": one_of("0 T N O C D"),
        "9303": one_of("N R D S 1 2 3 8 A E"),
        "9416": one_of("A 2 4 5 7 8 9 D I"),
    },
    needs=(_LIMIT, _LOCATE),
    groups={"386": ("336",), "95": ("96",)},
    symbology="cms",
    holds_early=False,
    rejects_too_low=True,
    backup_forgets_admin=True,
    same_on_cancel="54 55 65 115",
    post_only=("9416", "A"),
    duplicates="reject while live",
    max_quantity=5_000_000,
    throttle=Throttle(500, 0.1),
    lockout=Lockout(100, 60),
    replies=Replies(
        echoed="1 18 38 40 44 54 55 59 65 110 111 114 386 336 528 5700 7928 9303 9416",
        every="20005={throttled}|20009={now}000000|20010={now}000000|",
        removed="30={venue}|9483={match}|9730=R|20008=1|",
        added="30={venue}|9483={match}|9730=A|20008=1|",
        too_late="37={order_id}|39=8|58=R000: {words:.34}|20009={now}000000|20010={now}000000|",
        unknown="37=0|39=8|58=R000: {words:.34}|20009={now}000000|20010={now}000000|",
        rejected="58=R000: {words:.34}|",
        codes={"": ""},
        logon="789={expected}|95=3|96={settings}|553={client}|1409=0|",
        logout="1409={status}|789={expected}|",
        session_reject="373={reason}|789={expected}|",
        average_price=False,
    ),
)
NYSE_TEXAS = replace(
    NYSE,
    comp_id="XCHI",
    forms={**NYSE.forms, "54": one_of("1 2 5 6 8 9 A")},
    replies=replace(NYSE.replies, corrects="both"),
)

# Nasdaq INET FIX Interface Specification 2.24.
NASDAQ = Rules(
    comp_id="INET",
    header=Tags(_HEADER, "43 50 57 97 122"),
    messages={
        **_SESSION,
        "A": Tags("98 108"),  # so 141 is ignored
        "D": Tags(
            "11 21 38 40 54 55",
            "1 18 44 47 58 59 76 109 110 111 114 126 211 8020 9140 9355 9391 9392 9395 9396 "
            "20006 20107 21002",
        ),
        "F": Tags("11 38 41 54 55", "37 109"),
    },
    forms={
        **_FORMS,
        **_times(stamp(r"(\.[0-9]{3})?", "a UTC time in seconds or milliseconds")),
        **dict.fromkeys(("11", "41"), text(64)),
        "1": text(32),
        "18": Form("[MNPQRIfBb]( [MNPQRIfBb])*", "some of M N P Q R I f B b"),
        "21": one_of("1"),
        "47": _CAPACITY,
        "49": Form(".{4,6}", "four to six characters"),
        "50": text(32),
        "58": Form(".{1,128}", "at most 128 bytes"),
        "59": one_of("0 1 2 3 5 6 7 A E"),
        "76": Form("[A-Z0-9]{4}", "a routing strategy, such as INET"),
        "109": _MPID,
        "9140": one_of("Y A N I P W L O T Q M m n B d"),
        "21002": _MPID,
    },
    needs=(_LIMIT, _LOCATE, _RESENT, Needs("59", "6", "126"), Needs("40", "P", "18")),
    symbology="nasdaq",
    ignores_undefined=True,
    drops_for="58",
    same_on_cancel="54 55",
    post_only=("9140", "[PWL]"),
    duplicates="ignore",
    replies=Replies(
        echoed="1 18 38 40 44 47 54 55 59 109 111 9140",
        every="76=INET|",
        removed="9882=R|",
        added="9882=A|",
        too_late="37={order_id}|39={status}|102=0|",
        unknown="37=Unknown|39=8|102=1|",
        rejected="58={code}|",
        codes={"": "O", "38": "Q", "40": "V", "44": "X", "54": "I", "55": "S", "109": "L"}
        | {"110": "K", "111": "D", "114": "Y"},
        cancelled={"asked": "58=U|", "ioc": "58=I|", "line": "58=L|"},
    ),
)

# Investors Exchange FIX Specification 2.91. The symbology is a setting of the port. Tag 9882
# comes only with a fill at another market.
IEX = Rules(
    comp_id="IEXG",
    header=Tags(_HEADER, "43 97 115 122"),
    messages={
        **_SESSION,
        "A": Tags("108", "98 141"),
        "D": Tags(
            "11 18 38 40 54 55 59 60",
            "1 21 44 47 58 65 110 111 114 126 211 7928 8020 8484 9416 9500",
        ),
        "F": Tags("11 38 41 54 55 60", "65"),
    },
    forms={
        **_FORMS,
        **dict.fromkeys(("11", "41"), text(20, '@,"|')),
        "1": text(16),
        "18": one_of("d f i j M o P Q R r s t u y z"),
        "47": _CAPACITY,
        "59": one_of("0 2 3 4 5 6 7 M"),
        "114": one_of("N"),
        "8484": text(20),
        "9416": one_of("R T"),
        "9500": one_of("C M A"),
    },
    needs=(
        *(_LIMIT, _LOCATE, _RESENT),
        Needs("59", "6", "126"),
        Needs("18", "M R d o z Q P", "40", one_of("P")),
        Needs("18", "f y j", "40", one_of("2")),
        Needs("18", "f y", "59", one_of("3")),
        Needs("18", "r s t u", "59", one_of("0 3 5 6 M")),
        Needs("18", "j o", "59", one_of("0 5 6 M")),
    ),
    symbology="nasdaq",
    same_on_cancel="38 54 55 65",
    max_quantity=10_000_000,
    replies=Replies(
        echoed="1 18 38 40 44 47 54 55 59 65 110 111 126",
        removed="30=IEXG|382=1|375=IEXG|851=2|9730=TL|",
        added="30=IEXG|382=1|375=IEXG|851=1|9730=ML|",
        too_late="37={order_id}|39={status}|102=0|58={words}|",
        unknown="37=NONE|39=8|102=1|58={words}|",
        rejected="103={code}|58={words}|",
        codes={"": "0", "38": "3", "55": "1", "65": "1"},
        names_itself=True,
        pending_new=True,
        bust="UCC",
    ),
)

# 24X's MEMO FIX (US Equities) 1.13.
MEMO = Rules(
    comp_id="24EQ",
    version="FIXT.1.1",
    header=Tags(_HEADER, "43 97 115 122 128"),
    messages={
        **_SESSION,
        "A": Tags("98 108 1137 1408", "141"),
        "3": Tags("45", "58 371 372"),
        "j": Tags("380", "45 58 372"),
        "D": Tags(
            "11 38 40 54 55 59 60 528",
            "18 44 65 110 114 126 211 453 448 447 452 582 583 1084 1087 1094 1138 2362 5700 "
            "21001 21005 21006 21020 21021",
        ),
        "F": Tags("11 41 54 55 60", "37 65"),
    },
    forms={
        **_FORMS,
        **dict.fromkeys(("52", "122"), stamp(r"(\.([0-9]{3}){1,3})?", "a UTC time")),
        **dict.fromkeys(("11", "41"), text(16)),
        **dict.fromkeys(("115", "448", "5700"), _MPID),
        "18": Form("[6fh]( [6fh])*", "some of 6 f h"),
        "59": one_of("0 3 4 A F"),
        "108": Form("[1-8]?[0-9]|90", "from 0 to 90"),
        "114": one_of("N"),
        "447": one_of("C"),
        "452": one_of("1"),
        "453": one_of("1"),
        "528": _CAPACITY,
        "582": one_of("1 5"),
        "1137": one_of("9"),
        "1408": Form(r"[0-9]+\.[0-9]+", "a schema version, such as 1.13"),
    },
    needs=(_LIMIT, _LOCATE, _RESENT, Needs("40", "P", "1094")),
    groups={"453": ("448", "447", "452")},
    symbology="cms",
    drops_for="1408",
    post_only=("18", "6"),
    max_quantity=1_000_000,
    max_notional=30_000_000,
    cancel_on_disconnect=True,
    replies=Replies(
        echoed="18 38 40 44 54 55 59 65 114 528 583 5700",
        every="75={now:.8}|453=1|448={mpid}|447=C|452=1|",
        removed="880={match}|851=2|30={venue}|1151=A|",
        added="880={match}|851=1|30={venue}|1151=A|",
        too_late="37={order_id}|39={status}|102=1|",  # it has no code for "too late"
        unknown="37=Unknown|39=8|102=1|",
        rejected="103={code}|",
        codes={"": "99", "duplicate": "6", "55": "1", "65": "1", "no 55": "100", "114": "102"}
        | {"no 114": "101", "no 11": "103", "11": "104", "no 54": "105", "54": "106"}
        | {"no 38": "107", "38": "108", "no 40": "109", "40": "110", "no 59": "111", "59": "112"}
        | {"no 528": "113", "528": "114", "no 44": "116", "44": "117", "18": "144", "448": "145"},
        logon="1137=9|1408={schema}|",
        session_reject="",
        cancelled={"asked": "21004=1|", "ioc": "21004=8|", "line": "21004=13|"},
        expired_status="C",
        names_itself=True,
        pending_new=True,
        bust="150=H",
        corrects="both",
    ),
)

# Cboe US Equities BOE 2.3.7, which names the FIX tags, and a dictionary generated from Cboe's FIX
# specification 2.9. The fee codes and fees have the right form only.
CBOE = Rules(
    comp_id="BATS",
    header=Tags(f"{_HEADER} 50 57", "43 97 115 116 122"),
    messages={
        **_SESSION,
        "A": Tags("108", "98 141"),
        "D": Tags(
            "11 38 40 47 54 55 60",
            "1 18 44 58 59 65 97 99 100 110 111 114 126 211 439 440 5700 7692 7699 7928 8020 "
            "9303 9350 9400 9416 9479 9618 9622 9732 25020",
        ),
        "F": Tags("11 41", "37 38 54 55 60 65 97"),
    },
    forms={
        **_FORMS,
        **_times(stamp(r"(\.([0-9]{3}){1,2})?", "a UTC time, in microseconds at the finest")),
        **dict.fromkeys(("11", "41"), text(20, " ,;|")),
        **dict.fromkeys(("115", "439", "5700"), _MPID),
        "1": Form("[A-Za-z0-9:]{1,16}", "at most 16 letters, digits and colons"),
        "18": one_of("f P Q R U M m L d r o c a"),
        "40": one_of("1 2 3 4 P"),
        "47": _CAPACITY,
        "59": one_of("0 1 2 3 4 5 6 7 E R T X"),
        "114": one_of("N"),
        "9303": Form("[BPQRSXKAN][DL]?", "a routing instruction, such as B or P"),
    },
    needs=(_LIMIT, Needs("59", "6", "126"), Needs("40", "P", "18")),
    symbology="cms",
    same_on_cancel="",
    post_only=("9303", "^[PQ]"),
    duplicates="reject while live",
    max_quantity=999_999,
    throttle=Throttle(5000, 1, "reject"),
    cancel_on_disconnect=True,
    replies=Replies(
        echoed="1 18 38 44 54 55 59 65 111 439 440",
        removed="382=1|375={venue}|9730=R|9882=N|9621={fee}|",
        added="382=1|375={venue}|9730=A|9882=V|9621={fee}|",
        too_late="37={order_id}|39={status}|102=0|58=J: {words}|",
        unknown="37=NONE|39=8|102=1|58=O: {words}|",
        rejected="103=0|58={code}: {words}|",
        codes={"": "Z", "duplicate": "D", "rate": "K", "38": "M", "47": "C", "55": "Y", "65": "Y"},
        cancelled={"asked": "58=U: asked|", "ioc": "58=N: no liquidity|", "line": "58=A: admin|"},
        pending_cancel=False,
        bust="UCC",
        corrects="price",
    ),
)

EXCHANGES = {"nyse": NYSE, "nasdaq": NASDAQ, "iex": IEX, "memo": MEMO, "cboe": CBOE}
