"""From a FIX venue's options to what its session and its connection are set up with."""

import os
import ssl

from sor_hub.fix.codec import Fields, wire_text
from sor_hub.fix.options import FixOptions, split_address
from sor_hub.fix.spec import SessionSpec
from sor_hub.fix.transport.dialling import Dialling
from sor_hub.model.values import variable_in
from sor_hub.venues.loader import PluginError

_LONGEST_WAIT_WITH_BACKUPS_S = 30


def routing_fields(options: FixOptions) -> Fields:
    fields = (
        ("50", options.sender_sub_id),
        ("57", options.target_sub_id),
        ("142", options.sender_location_id),
        ("143", options.target_location_id),
    )
    return [(tag, value) for tag, value in fields if value]


def dialling(options: FixOptions) -> Dialling:
    addresses = [(options.host, options.port), *map(split_address, options.backups)]
    usual_s = _LONGEST_WAIT_WITH_BACKUPS_S if options.backups else options.reconnect_s
    return Dialling(addresses, options.reconnect_s, options.max_reconnect_s or usual_s)


def _secret(variable: str, option: str) -> str:
    secret = os.environ.get(variable, "")
    if not (secret and secret.isprintable()):
        problem = "holds a control character" if secret else "is not set"
        raise PluginError(f"the variable {variable} ({option}) {problem}")
    return secret


def session_spec(options: FixOptions, name: str, comp_id: str, partition: int) -> SessionSpec:
    logon = [(553, options.username)] if options.username else []
    if options.password_env:
        logon.append((554, _secret(options.password_env, "password_env")))
    secret_tags = set()
    for tag, value in sorted(options.logon_tags.items()):
        if variable := variable_in(value):
            secret_tags.add(str(tag))
        logon.append((tag, _secret(variable, "logon_tags") if variable else value))
    sender = options.sender_comp_id or comp_id
    return SessionSpec(
        options.version,
        sender.replace("{partition}", str(partition)),
        wire_text(options.target_comp_id or name),
        heartbeat_s=options.heartbeat_s,
        reset_on_logon=bool(options.reset_on_logon),
        # A fill must not be lost because the venue's clock is wrong or the hub has paused.
        check_latency=False,
        logon_fields=tuple(logon),
        max_resend=options.max_resend,
        routing="".join(f"{tag}={value}\x01" for tag, value in routing_fields(options)),
        secret_tags=frozenset(secret_tags),
        next_expected=bool(options.next_expected),
        timestamp_digits=options.timestamp_digits,
        max_messages=options.max_messages or 0,
        window_ms=options.window_ms,
    )


def tls_context(options: FixOptions) -> ssl.SSLContext | None:
    if not options.tls:
        return None
    reading = f"tls_ca_file {options.tls_ca_file}"
    try:
        context = ssl.create_default_context(cafile=options.tls_ca_file)
        if options.tls_cert_file:
            reading = f"tls_cert_file {options.tls_cert_file} or its key"
            # With no password given, OpenSSL would stop the hub to ask for one at the terminal.
            context.load_cert_chain(options.tls_cert_file, options.tls_key_file, password="")
    except OSError as error:
        raise PluginError(f"cannot read {reading}: {error.strerror or error}") from None
    if not options.tls_verify:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    return context
