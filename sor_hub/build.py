"""Which build of the hub this is."""

from importlib.machinery import ExtensionFileLoader
from importlib.util import find_spec


def is_compiled() -> bool:
    """Whether the order path is imported as machine code. It is compiled whole or not at all."""
    spec = find_spec("sor_hub.core.hub")
    return spec is not None and isinstance(spec.loader, ExtensionFileLoader)
