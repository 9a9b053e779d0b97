"""What the stock FIX dictionaries allow, in the places where `generic_fix`'s options reach."""

from typing import NamedTuple


class Stock(NamedTuple):
    header: frozenset[int]
    order: frozenset[int]  # the tags of a NewOrderSingle
    not_in_cross: frozenset[int]  # those of them that have no place in the hub's cross
    not_in_cancel_or_query: frozenset[int]
    logon_has_password: bool
    values: dict[int, str]  # for the tags that have an option of their own


def _tags(text: str) -> frozenset[int]:
    spans = (span.split("-") for span in text.split())
    return frozenset(tag for ends in spans for tag in range(int(ends[0]), int(ends[-1]) + 1))


STOCK = {
    "FIX.4.2": Stock(
        header=_tags(
            "8-9 34-35 43 49-50 52 56-57 90-91 97 115-116 122 128-129 142-145 212-213 347 369-370"
        ),
        order=_tags(
            "1 11-13 15 18 21-23 38 40 44 47-48 54-55 58-60 63-65 76-78 81 99-100 106-107 109-111 "
            "114 117 120-121 126 140 152 167-168 192-193 200-207 210-211 223 231 336 348-351 "
            "354-355 376-377 386 388-389 427 432 439-440"
        ),
        not_in_cross=_tags(""),
        not_in_cancel_or_query=_tags(
            "12-13 15 18 21 23 38 40 44 47 58-60 63-64 77-78 81 99-100 110-111 114 117 120-121 126 "
            "140 152 168 192-193 203-204 210-211 336 354-355 376-377 386 388-389 427 432 439-440"
        ),
        logon_has_password=False,
        values={
            18: ("0 1 2 3 4 5 6 7 8 9 A B C D E F G I L M N O P R S T U V W"),
            47: ("A B C D E F H I J K L M N O P R S T U W X Y Z"),
            167: (
                "? BA CB CD CMO CORP CP CPP CS FHA FHL FN FOR FUT GN GOVT IET MF MIO MPO MPP MPT "
                "MUNI NONE OPT PS RP RVRP SL TD USTB WAR ZOO"
            ),
        },
    ),
    "FIX.4.4": Stock(
        header=_tags(
            "8-9 34-35 43 49-50 52 56-57 90-91 97 115-116 122 128-129 142-145 212-213 347 369 627"
        ),
        order=_tags(
            "1 11-13 15 18 21-23 38 40 44 48 54-55 58-60 63-65 70 75 77-78 81 99-100 106-107 "
            "110-111 114 117 120-121 126 140 152 167-168 192-193 200-203 206-207 210-211 218 "
            "220-229 231-232 235-236 239-240 255 336 348-351 354-355 376-377 386 388-389 423 427 "
            "432 453-454 460-461 468-472 479-481 494 497 513 516 526 528-529 541 543-544 581-583 "
            "589-591 625 635 640 660 662-663 667 691 696-699 701 711 761-762 775 788 835-838 "
            "840-844 846-849 854 864 873-876 898 913-919 947"
        ),
        not_in_cross=_tags(
            "70 78 120-121 152 192-193 354-355 377 468-469 479 497 516 526 544 583 589-591 635 640 "
            "775 788 854 898 913-919"
        ),
        not_in_cancel_or_query=_tags(
            "12-13 15 18 21 23 38 40 44 58-60 63-64 70 75 77-78 81 99-100 110-111 114 117 120-121 "
            "126 140 152 168 192-193 203 210-211 218 220-222 229 232 235-236 336 354-355 376-377 "
            "386 388-389 423 427 432 468-469 479-481 494 497 513 516 528-529 544 581-582 589-591 "
            "625 635 640 662-663 696-699 701 761 775 835-838 840-844 846-849 854"
        ),
        logon_has_password=True,
        values={
            18: ("0 1 2 3 4 5 6 7 8 9 A B C D E F G H I J K L M N O P Q R S U V W X Y Z a b c d e"),
            167: (
                "ABS AMENDED AN BA BN BOX BRADY BRIDGE BUYSELL CB CD CL CMBS CMO COFO COFP CORP "
                "CP CPP CS DEFLTED DINP DN DUAL EUCD EUCORP EUCP EUSOV EUSUPRA FAC FADN FOR "
                "FORWARD FUT GO IET LOFC LQN MATURED MBS MF MIO MLEG MPO MPP MPT MT MTN NONE "
                "ONITE OPT PEF PFAND PN PS PZFJ RAN REPLACD REPO RETIRED REV RVLV RVLVTRM SECLOAN "
                "SECPLEDGE SPCLA SPCLO SPCLT STN STRUCT SUPRA SWING TAN TAXA TBA TBILL TBOND TCAL "
                "TD TECP TERM TINT TIPS TNOTE TPRN TRAN UST USTB VRDN WAR WITHDRN XCN XLINKD YANK "
                "YCD"
            ),
        },
    ),
}
