"""The hub's data dictionary, in the XML that QuickFIX and its ports read."""

from xml.etree.ElementTree import Element, SubElement, indent, tostring

from sor_hub.fix.names import MESSAGE_NAMES, TAG_NAMES, TAG_TYPES
from sor_hub.fix.session.resend import SESSION_TYPES
from sor_hub.fix.upstream.layouts import TRAILER, Layout, header, published_bodies
from sor_hub.fix.versions import FIX_44, Version
from sor_hub.model.orders import Service

# HubReason (20010) lists no values, so that a new reason cannot make a report invalid.
_CODES = {
    39: "0 NEW 2 FILLED 4 CANCELED 6 PENDING_CANCEL 8 REJECTED",
    40: "2 LIMIT",
    54: "1 BUY 2 SELL 5 SELL_SHORT 6 SELL_SHORT_EXEMPT 8 CROSS",
    71: "0 NEW 1 REPLACE 2 CANCEL",
    87: "0 ACCEPTED 1 BLOCK_LEVEL_REJECT 3 RECEIVED",
    102: "0 TOO_LATE 1 UNKNOWN_ORDER 2 BROKER_OPTION 3 ALREADY_PENDING",
    150: "0 NEW 4 CANCELED 8 REJECTED F TRADE G TRADE_CORRECT H TRADE_CANCEL I ORDER_STATUS",
    340: "2 OPEN 3 CLOSED",
    1036: "0 RECEIVED 1 BOOKED 2 REFUSED",
    20001: "L LEG_IN P PING",
    20003: "H HIGH L LOW",
}
_SERVICE_CODES = " ".join(f"{service.name} {service.name}" for service in Service)
_OLDER_CODES = {
    20: "0 NEW 1 CANCEL 2 CORRECT 3 STATUS",
    54: _CODES[54] + " 9 CROSS_SHORT",
    71: _CODES[71] + " 3 PRELIMINARY 4 CALCULATED 5 CALCULATED_WITHOUT_PRELIMINARY",
    150: "0 NEW 1 PARTIAL_FILL 2 FILL 4 CANCELED 8 REJECTED",
}


def dictionary_xml(
    version: Version = FIX_44, standard: bool = False, transport: bool = False
) -> str:
    """FIXT has two dictionaries: the application's, and with `transport` the session layer's."""
    has_session, has_application = transport or not version.is_fixt, not transport
    name = version.name if has_session else "FIX.5.0"
    kind, major, minor = name.split(".")
    codes = _CODES | _OLDER_CODES if version.has_exec_trans_type else _CODES
    codes = codes | {int(version.service_tag): _SERVICE_CODES}
    pack = "0" if has_session else "2"
    root = Element("fix", type=kind, major=major, minor=minor, servicepack=pack)
    head, tail = (header(version), TRAILER) if has_session else (Layout(()), Layout(()))
    used = set(head.all_tags | tail.all_tags)
    _add_members(SubElement(root, "header"), head)
    messages = SubElement(root, "messages")
    for msg_type, body in published_bodies(version, standard).items():
        category = "admin" if msg_type in SESSION_TYPES or msg_type == "3" else "app"
        if not (has_session if category == "admin" else has_application):
            continue
        name = MESSAGE_NAMES[msg_type]
        message = SubElement(messages, "message", name=name, msgtype=msg_type, msgcat=category)
        _add_members(message, body)
        used |= body.all_tags
    _add_members(SubElement(root, "trailer"), tail)
    SubElement(root, "components")
    fields = SubElement(root, "fields")
    for tag in sorted(map(int, used)):
        _add_field(fields, tag, codes.get(tag, ""))
    indent(root)
    return f"{tostring(root, encoding='unicode')}\n"


def _add_members(parent: Element, layout: Layout) -> None:
    for field in layout.fields:
        kind, name = "group" if field.group else "field", TAG_NAMES[int(field.tag)]
        member = SubElement(parent, kind, name=name, required="Y" if field.required else "N")
        if field.group:
            _add_members(member, field.group)


def _add_field(fields: Element, tag: int, codes: str) -> None:
    field = SubElement(fields, "field", number=str(tag), name=TAG_NAMES[tag], type=TAG_TYPES[tag])
    words = codes.split()
    for code, meaning in zip(words[::2], words[1::2], strict=True):
        SubElement(field, "value", enum=code, description=meaning)
