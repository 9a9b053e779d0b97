"""A configuration form, read from its page and sent back as a browser would."""

from html.parser import HTMLParser


class Form(HTMLParser):
    """`values` has what would be sent, and `errors` the words beside each field."""

    def __init__(self, client, response):
        super().__init__()
        self.client, self.response = client, response
        self.values, self.errors, self.placeholders, self.diff = {}, {}, {}, []
        self.action = self._name = self._reading = None
        self._inside = False
        self.feed(response.text)

    @classmethod
    def at(cls, client, address):
        response = client.get(f"/configuration/{address}")
        assert response.status_code == 200, response.text
        return cls(client, response)

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        if tag == "form" and not self.action and attributes["action"].startswith("/configuration"):
            self.action, self._inside = attributes["action"], True
        if not self._inside or "disabled" in attributes:
            return
        if tag in ("input", "select", "textarea"):
            self._name = attributes["name"]
            self.values[self._name] = attributes.get("value", "")
            self.placeholders[self._name.removeprefix("f:")] = attributes.get("placeholder")
        elif tag == "option" and "selected" in attributes:
            self.values[self._name] = attributes["value"]
        self._reading = tag if tag == "textarea" else attributes.get("class")

    def handle_endtag(self, tag):
        self._reading = None
        self._inside &= tag != "form"

    def handle_data(self, data):
        if self._reading == "textarea":
            self.values[self._name] = data.removeprefix("\n").replace("\n", "\r\n")
        elif self._reading == "message bad":
            self.errors[self._name.removeprefix("f:")] = data
        elif self._reading in ("added", "gone"):
            self.diff.append(data)

    def send(self, step, typed=None):
        typed = {f"f:{key}": text for key, text in (typed or {}).items()}
        assert typed.keys() <= self.values.keys()
        sent = self.values | typed | {"step": step}
        return Form(self.client, self.client.post(self.action, data=sent))

    def check(self, typed=None):
        return self.send("check", typed)

    def apply(self, typed=None):
        """Check and apply. Returns the diff's lines."""
        checked = self.check(typed)
        assert (checked.response.status_code, checked.errors) == (200, {})
        assert checked.send("apply").response.status_code == 303
        return checked.diff
