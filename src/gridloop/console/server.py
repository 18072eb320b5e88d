"""The console's process: it listens, attaches to its source, and serves until told to stop."""

import asyncio
import os
import socket
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager, suppress
from pathlib import Path

import uvicorn

from gridloop.console.access import Access
from gridloop.console.app import Console
from gridloop.console.live import LiveLoop
from gridloop.console.recorded import RecordedRun
from gridloop_federates.processes.child import Parent
from gridloop_federates.processes.realtime import give_way
from gridloop_federates.record.format import SUMMARY
from gridloop_federates.settings import MqttSettings
from gridloop_federates.transport.mqtt import run_async
from gridloop_feeders.base.errors import InputError, problem

_POLL_S = 0.1


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # they already set `Parent.stopping`


def serve(
    mqtt: MqttSettings | None, record: Path | None, port: int, access: Access, parent: Parent
) -> None:
    """Tell the parent `ready`, with the port or with what is wrong with the input."""
    try:
        with _listen(access.listen, port) as listener:
            run_async(_serve(mqtt, record, listener, access, parent))
    except InputError as error:
        parent.tell("ready", error)


def _listen(address: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    try:
        return socket.create_server((address, port), family=family)
    except (OSError, OverflowError, TypeError) as error:
        number = getattr(error, "errno", None) or 0
        what = f"the console cannot listen here ({os.strerror(number) if number > 0 else error})."
        remedy = "Give a free port with --port, and an address of this machine with --listen."
        raise InputError(problem(f"{address}:{port}", None, what, remedy)) from None


async def _serve(
    mqtt: MqttSettings | None,
    record: Path | None,
    listener: socket.socket,
    access: Access,
    parent: Parent,
) -> None:
    async with AsyncExitStack() as stack:
        if mqtt is not None:
            console = Console(loop := LiveLoop(mqtt), access)
            await stack.enter_async_context(loop.mqtt)
        else:
            assert record is not None
            console = Console(RecordedRun(record), access)
        config = uvicorn.Config(
            console.app(),
            ws="none",
            lifespan="off",
            log_level="error",
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_graceful_shutdown=1,
        )
        config.load()
        config.ssl = access.certificate.context() if access.certificate else None
        server = _Server(config)
        serving = asyncio.create_task(server.serve([listener]))
        parent.tell("ready", listener.getsockname()[1])
        if mqtt is not None:
            give_way()
        while not (parent.stopping.is_set() or serving.done()):
            await asyncio.sleep(_POLL_S)
            if record is not None and _has_ended(console, record):
                with suppress(InputError):
                    console.source = await asyncio.to_thread(RecordedRun, record)
                record = None
        server.should_exit = True
        await serving


def _has_ended(console: Console, record: Path) -> bool:
    """Whether the run has written its summary since the console began to show it."""
    feeders = console.source.feeders().values()
    unfinished = console.source.live or any(f.standing().status == "running" for f in feeders)
    return unfinished and (record / SUMMARY).exists()
