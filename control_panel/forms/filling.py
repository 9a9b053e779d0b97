"""A form as somebody has filled it in.

The page carries the text that each field was drawn with. Only a field whose text differs from that
is an edit, so defaults are never stored and other people's changes to other fields stand.
"""

import json
from collections.abc import Iterable, Mapping

from control_panel.forms.fields import Field, Group
from sor_hub.config.amending import Edits
from sor_hub.config.faults import Fault, dotted, quoted
from sor_hub.model.errors import HubError

PREFIX = "f:"


class Filling:
    def __init__(self, sent: Mapping[str, object]) -> None:
        try:
            self._drawn = {key: str(it) for key, it in json.loads(str(sent["drawn"])).items()}
        except (KeyError, ValueError, AttributeError, RecursionError):
            raise HubError("the form did not come back whole: load the page again") from None
        texts = {
            key.removeprefix(PREFIX): text.replace("\r\n", "\n").strip()
            for key, text in sent.items()
            if key.startswith(PREFIX) and isinstance(text, str)
        }
        self.typed = {
            k: text for k, text in texts.items() if text != self._drawn.get(k, "").strip()
        }

    def fill(self, groups: list[Group]) -> tuple[Edits, list[Fault]]:
        """Put what was typed into the fields. Returns the edits, and the faults with no field."""
        edits: Edits = {}
        fields = {field.key: field for field in every_field(groups) if not field.locked}
        lost = []
        for key, text in self.typed.items():
            if (field := fields.get(key)) is None:
                words = f"is no longer a field of this form, so {quoted(text)} is not used"
                lost += [Fault(key, words)] if text else []
                continue
            field.text = text
            if text == field.stored:
                continue
            if field.stored != self._drawn.get(key, ""):
                now = f"changed this to {quoted(field.stored)}" if field.stored else "emptied this"
                field.errors.append(f"somebody has just {now}: check again to replace it")
            try:
                edits |= field.edits()
            except ValueError as error:
                field.errors.append(str(error))
        return edits, lost


def every_field(groups: list[Group]) -> list[Field]:
    return [field for group in groups for field in group.fields]


def drawn(groups: list[Group]) -> str:
    return json.dumps({it.key: it.stored for it in every_field(groups) if it.stored})


def set_beside_fields(faults: Iterable[Fault], fields: list[Field]) -> list[Fault]:
    """Give each fault to the nearest field that holds its place. Returns those that none holds."""
    places = sorted(((dotted(it.place), it) for it in fields), key=lambda pair: -len(pair[0]))
    unread = {it.key for it in fields if it.errors}
    rest = []
    for fault in faults:
        for place, field in places:
            within = fault.place.removeprefix(place)
            if fault.place == place or (fault.place.startswith(place) and within[0] in ".["):
                if within and field.key == "name":
                    continue
                if field.key not in unread:
                    where = f"{within[1:]}: " if within.startswith(".") else ""
                    field.errors.append(where + fault.message)
                break
        else:
            rest.append(fault)
    return rest
