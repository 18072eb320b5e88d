"""Starts the console in a process of its own, where no browser can hold up a step."""

import os
import re
import secrets
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from gridloop.console.tls import Certificate
from gridloop_federates.processes.child import Parent
from gridloop_federates.processes.parent import Process
from gridloop_federates.settings import MqttSettings
from gridloop_feeders.base.errors import InputError, problem

TOKEN_VARIABLE = "GRIDLOOP_CONSOLE_TOKEN"


@contextmanager
def serve_console(
    mqtt: MqttSettings | None,
    port: int | None,
    listen: str = "127.0.0.1",
    record: Path | None = None,
    certificate: Certificate | None = None,
) -> Iterator[str]:
    """Serve a live loop, a record, or the loop and then its record once the run has ended.

    Yield the page's address. It holds the token, unless that came from the environment: a
    service's output goes to a log.
    """
    with console_process(mqtt, port, listen, record, certificate) as (url, _):
        yield url


@contextmanager
def console_process(
    mqtt: MqttSettings | None,
    port: int | None,
    listen: str,
    record: Path | None,
    certificate: Certificate | None = None,
) -> Iterator[tuple[str, Process]]:
    given = os.environ.get(TOKEN_VARIABLE)
    if given and not re.fullmatch(r"[\w.~+/=-]{16,}", given, re.ASCII):
        remedy = "Use at least 16 letters and digits, or unset it to get a random one."
        raise InputError(problem(TOKEN_VARIABLE, None, "this cannot serve as a token.", remedy))
    token, listen = given or secrets.token_urlsafe(18), listen.strip("[]") or "127.0.0.1"
    process = Process(
        "console", partial(_work, mqtt, record, port or 0, listen, token, certificate)
    )
    try:
        if isinstance(ready := process.take("ready"), InputError):
            raise ready
        host = socket.gethostname() if listen in ("0.0.0.0", "::") else listen
        scheme = "http" if certificate is None else "https"
        url = f"{scheme}://[{host}]:{ready}/" if ":" in host else f"{scheme}://{host}:{ready}/"
        yield (url if given else f"{url}#token={token}"), process
    finally:
        process.stop(grace_s=2)


def _work(
    mqtt: MqttSettings | None,
    record: Path | None,
    port: int,
    listen: str,
    token: str,
    certificate: Certificate | None,
    parent: Parent,
) -> None:
    from gridloop.console.access import Access  # only the child needs the web server
    from gridloop.console.server import serve

    serve(mqtt, record, port, Access(listen, token, certificate), parent)
