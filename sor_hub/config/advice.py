"""Warnings about a configuration that is valid, but will not trade all that it seems to."""

from functools import cache
from itertools import islice

from sor_hub.config.faults import dotted
from sor_hub.model.config import Config
from sor_hub.model.naming import Naming, form_of, namings

_EXAMPLES = 3


def symbol_warnings(config: Config) -> list[str]:
    """One sentence for each venue that cannot name some of the instruments."""
    refusals = cache(Naming.refusals)
    warnings = []
    for name, naming in namings(config).items():
        if refused := refusals(naming):
            place = dotted(("venues", name))
            examples = "; ".join(islice(refused.values(), _EXAMPLES))
            more = "; ..." if len(refused) > _EXAMPLES else ""
            cure = f"give each a name of its own in {place}.symbols"
            if form_of(config, config.venues[name]) == "plain":
                hub = "" if config.hub.symbology else "hub.symbology and "
                cure = f"set {hub}{place}.symbology, or {cure}"
            warnings.append(
                f"{name} cannot name {len(refused):,} of the {len(config.instruments):,} "
                f"instruments, and gets no order in them (symbol_unsupported: {examples}{more}): "
                f"{cure}."
            )
    return warnings
