"""Passwords, which come only from the environment, and TLS."""

import base64
import hmac
import os
import re
import ssl
from collections.abc import Collection, Iterable
from contextlib import suppress

from gridloop_federates.devices.ocpp_settings import OcppSettings, is_loopback, parse_charger_url
from gridloop_feeders.base.errors import InputError, Problems, problem

OURS = "GRIDLOOP_OCPP_PASSWORD"  # what charge points must give us
THEIRS = "GRIDLOOP_EMULATE_PASSWORD"  # what emulated chargers give; ours must not leak that way


def variable_for(family: str, charge_point: str) -> str:
    return f"{family}_{re.sub('[^A-Z0-9]', '_', charge_point.upper())}"


def password_of(family: str, charge_point: str) -> bytes | None:
    """Return the charge point's own password, or else the common one."""
    password = os.environ.get(variable_for(family, charge_point)) or os.environ.get(family)
    return os.fsencode(password) if password else None


def authorization(charge_point: str, password: bytes) -> str:
    return "Basic " + base64.b64encode(charge_point.encode() + b":" + password).decode()


def admits(header: str, charge_point: str, password: bytes) -> bool:
    """Check HTTP Basic credentials. OCPP 1.6 sends a hexadecimal key as the bytes that it means."""
    scheme, _, encoded = header.strip().partition(" ")
    forms = [password]
    with suppress(ValueError):
        forms += filter(None, [bytes.fromhex(password.decode())])
    try:
        given = base64.b64decode(encoded)
    except ValueError:
        return False
    user = charge_point.encode() + b":"
    return scheme.lower() == "basic" and any(hmac.compare_digest(given, user + f) for f in forms)


def require_passwords(settings: OcppSettings, charge_points: Iterable[str], file: object) -> None:
    """Raise InputError if anyone on the network could pass for one of these charge points."""
    if is_loopback(settings.address[0]):
        return
    for name in charge_points:
        if password_of(OURS, name) is None:
            what = f"{settings.listen} is beyond loopback, and {name!r} has no password."
            remedy = f"Set {variable_for(OURS, name)}, or {OURS} for every charge point."
            raise InputError(problem(file, "`ocpp.listen`", what, remedy))


def check_ocpp(
    settings: OcppSettings, urls: Collection[str], file: object, problems: Problems
) -> None:
    """Find before the run what would stop either role. `urls` are those of all valid entries."""
    if names := [parse_charger_url(url)[0] for url in urls if url.lower().startswith("ocpp:")]:
        with problems.collecting():
            require_passwords(settings, names, file)
        with problems.collecting():
            server_tls(settings)
    if settings.ca_file and any(url.lower().startswith("wss:") for url in urls):
        with problems.collecting():
            client_tls(settings)


def server_tls(settings: OcppSettings) -> ssl.SSLContext | None:
    if settings.cert_file is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        password = os.environ.get("GRIDLOOP_OCPP_KEY_PASSWORD", "")
        context.load_cert_chain(settings.cert_file, settings.key_file, password)
    except OSError as error:
        remedy = (
            "Give PEM files in ocpp.cert_file and ocpp.key_file, and the password of an "
            "encrypted key in GRIDLOOP_OCPP_KEY_PASSWORD."
        )
        raise _unusable(settings.cert_file, error, remedy) from None
    return context


def client_tls(settings: OcppSettings) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=settings.ca_file)
    except OSError as error:
        raise _unusable(settings.ca_file, error, "Give a PEM file in ocpp.ca_file.") from None


def _unusable(file: object, error: OSError, remedy: str) -> InputError:
    what = f"this cannot be used for TLS ({error.strerror or error})."
    return InputError(problem(file, None, what, remedy))
