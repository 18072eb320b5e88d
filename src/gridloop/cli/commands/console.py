"""`gridloop console`."""

from typing import Annotated

import typer

from gridloop.cli import options


def main(
    source: Annotated[
        str,
        typer.Argument(
            metavar="SOURCE",
            help="A run's folder; or, for a running loop, its scenario or mqtt://host:port.",
        ),
    ],
    prefix: Annotated[
        str | None, typer.Option(help="The loop's mqtt.prefix, if it is not the default.")
    ] = None,
    port: options.Port = None,
    listen: options.Listen = "127.0.0.1",
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
) -> None:
    """Open the operator console on a running loop, or on a record."""
    import time
    from contextlib import suppress

    from gridloop.console.launch import console_process
    from gridloop.console.sources import find_source
    from gridloop.console.tls import checked_certificate
    from gridloop_feeders.base.errors import RunError

    mqtt, record = find_source(source, prefix)
    serving = console_process(mqtt, port, listen, record, checked_certificate(tls_cert, tls_key))
    with suppress(KeyboardInterrupt), serving as (url, process):
        print(f"Console: {url}\nPress Ctrl-C to close it.", flush=True)
        while process.status is None:
            time.sleep(0.2)
        raise RunError(process.obituary())
