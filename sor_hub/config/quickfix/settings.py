"""Reads a settings file of QuickFIX, QuickFIX/J, QuickFIX/Go or QuickFIX/n.

configparser will not do: the file repeats [SESSION], and each setting must keep its line.
"""

import re
from dataclasses import dataclass, field

from sor_hub.config.faults import ConfigError, Fault
from sor_hub.config.text import decode

MAX_LINES = 50_000
MAX_LINE_CHARS = 10_000
MAX_SESSIONS = 1000
MAX_SETTINGS = 500  # in one section

# A comment cannot start straight after the equals sign, since a password may begin with "#" or ";".
_COMMENT = re.compile(r"(?:^\s*|(?<=[^=\s])\s+)(?:[#;]|//).*")
_HEADING = re.compile(r"\[([^\]]*)\]")
_SETTING = re.compile(r"([A-Za-z][\w.-]{0,63})\s*=(?!=$)(.*)", re.ASCII)
_LOGON_TAG = re.compile(r"logontag\d*", re.IGNORECASE)
_TAG_AND_VALUE = re.compile(r"([0-9]{1,9})\s*=\s*(.*)")
_INVISIBLE = str.maketrans({"\ufeff": "", "\u200b": "", "\u00a0": " ", "\u202f": " "})


@dataclass(frozen=True)
class Setting:
    line: int
    name: str
    value: str = field(repr=False)


@dataclass
class Section:
    line: int
    settings: dict[str, Setting] = field(default_factory=dict)
    """By name in lower case."""

    def find(self, name: str) -> Setting | None:
        return self.settings.get(name.lower())

    def value(self, name: str) -> str:
        setting = self.find(name)
        return setting.value if setting else ""


@dataclass
class SettingsFile:
    defaults: Section = field(default_factory=lambda: Section(0))
    sessions: list[Section] = field(default_factory=list)
    unread: list[Fault] = field(default_factory=list)
    """Lines that count for no session. Their text is left out, since it could be a secret."""

    def with_defaults(self, session: Section) -> Section:
        """An empty value takes the default away."""
        settings = self.defaults.settings | session.settings
        return Section(session.line, {key: each for key, each in settings.items() if each.value})


def read_settings_file(data: bytes | str, source: str) -> SettingsFile:
    def refuse(message: str, line: int | None = None) -> ConfigError:
        return ConfigError([Fault("", message, line)], source)

    lines = decode(data, source).translate(_INVISIBLE).split("\n", MAX_LINES)
    if len(lines) > MAX_LINES:
        raise refuse(f"it is over the limit of {MAX_LINES:,} lines")
    file = SettingsFile()
    section: Section | None = None
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_LINE_CHARS:
            raise refuse(f"it is over the limit of {MAX_LINE_CHARS:,} characters", number)
        text = _COMMENT.sub("", line).strip()
        if text.startswith("["):
            section = _open_section(file, text, number)
        elif text and (conflict := _add_line(file, section, text, number)):
            raise refuse(conflict, number)
        if len(file.sessions) > MAX_SESSIONS:
            raise refuse(f"the file is over the limit of {MAX_SESSIONS:,} sessions", number)
    if not file.sessions:
        raise refuse("it has no [SESSION], so it is not a QuickFIX settings file")
    return file


def _open_section(file: SettingsFile, text: str, number: int) -> Section | None:
    heading = _HEADING.fullmatch(text)
    name = heading[1].strip().upper() if heading else ""
    if name == "DEFAULT":
        file.defaults.line = number
        return file.defaults
    if name == "SESSION":
        file.sessions.append(Section(number))
        return file.sessions[-1]
    file.unread.append(Fault("", "This heading is neither [DEFAULT] nor [SESSION].", number))
    return None


def _add_line(file: SettingsFile, section: Section | None, text: str, number: int) -> str | None:
    """Returns why the whole file must be refused, if it must."""
    setting = _read_setting(text, number)
    if setting is None:
        file.unread.append(Fault("", "This line is not of the form Name=value.", number))
        return None
    if section is None:
        file.unread.append(Fault(setting.name, "It is outside [DEFAULT] and [SESSION].", number))
        return None
    if earlier := section.find(setting.name):
        # QuickFIX reads only the first [DEFAULT], and QuickFIX/J lets a later one override it.
        if earlier.line < section.line and earlier.value != setting.value:
            return (
                f"a second [DEFAULT] changes {setting.name} of line {earlier.line}, and engines "
                "differ on which counts: keep one, or import each part as a file of its own"
            )
        file.unread.append(Fault(earlier.name, f"Line {number} sets it again.", earlier.line))
    section.settings[setting.name.lower()] = setting
    if len(section.settings) > MAX_SETTINGS:
        return f"the section is over the limit of {MAX_SETTINGS} settings"
    return None


def _read_setting(text: str, number: int) -> Setting | None:
    match = _SETTING.fullmatch(text)
    if match is None:
        return None
    name, value = match[1], match[2].strip()
    if len(value) > 1 and value[0] == value[-1] and value[0] in "\"'":
        value = value[1:-1]
    # In LogonTag1=554=secret it is the tag, and not the count, that says what is being set.
    if _LOGON_TAG.fullmatch(name) and (tagged := _TAG_AND_VALUE.fullmatch(value)):
        name, value = f"LogonTag {int(tagged[1])}", tagged[2]
    return Setting(number, name, value)
