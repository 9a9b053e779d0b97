"""A query parameter that a route does not take is refused, on every route of the API.

Ignoring one would turn `?dry_run=true` into a real change, and a kill switch that names its member
in the address into one for the whole hub.
"""

from fastapi import HTTPException, Request

from sor_hub.config.faults import quoted


def refuse_stray_parameters(request: Request) -> None:
    given = request.query_params
    if not given:
        return
    path = request.app.openapi()["paths"][request.scope["route"].path_format]
    described = path[request.method.lower()].get("parameters", ())
    known = [parameter["name"] for parameter in described if parameter["in"] == "query"]
    for name in given:
        if name not in known:
            takes = ", ".join(known) or "none"
            raise HTTPException(422, f"unknown parameter {quoted(name)}: this route takes {takes}")
        if len(given.getlist(name)) > 1:
            raise HTTPException(422, f"the parameter {name} is given more than once")
