"""Mistakes on a command line that the parser would accept, and then do the wrong thing."""

from collections.abc import Sequence
from typing import Any

_MAY_BE_EMPTY = ("--comment",)
_MAY_NOT_BE_BLANK = ("--business-unit",)  # Here, a value that is all spaces counts as empty.


def find_slip(command: Any, arguments: Sequence[str]) -> str | None:
    """What is wrong with the options, in words. Every other fault is left to the parser.

    An unset shell variable is the usual cause: `--comment $WHY --dry-run` would be no dry run.
    """
    words = list(arguments)
    while words and words[0] in getattr(command, "commands", ()):
        command = command.commands[words.pop(0)]
    with_value = {
        name: option
        for option in command.params
        if option.param_type_name == "option" and not option.is_flag
        for name in option.opts
    }
    given: dict[str, str] = {}
    while words and words[0] != "--":
        name, equals, value = words.pop(0).partition("=")
        if name not in with_value or not (equals or words):
            continue
        if not equals:
            value = words.pop(0)
            if value.startswith("--"):
                return f"{name} has no value before {value.partition('=')[0]}"
        if name in _MAY_NOT_BE_BLANK:
            value = value.strip()
        if not value and name not in _MAY_BE_EMPTY:
            return f"{name} is empty"
        if given.setdefault(name, value) != value and not with_value[name].multiple:
            return f"{name} takes one value, and is given twice"
    return None
