"""Text that UTF-8 cannot hold."""

from typing import Any


def without_surrogates(value: Any) -> Any:
    """A text, or lists and dictionaries of them, with each lone surrogate written as an escape."""
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()
    if isinstance(value, dict):
        return {without_surrogates(key): without_surrogates(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [without_surrogates(each) for each in value]
    return value
