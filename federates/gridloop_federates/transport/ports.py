"""Free ports on loopback."""

import random
import socket
from collections.abc import Callable
from contextlib import ExitStack

from gridloop_feeders.base.errors import RunError

LOOPBACK = "127.0.0.1"
BLOCK = 10  # a HELICS broker takes two ports, and hands those that follow to its federates
_RANGE = (10_000, 32_000)  # below the ports that the system gives to outgoing connections
_TRIES = 20


def free_block() -> int:
    """Return the first of `BLOCK` ports that are all free now."""
    for _ in range(_TRIES * 10):
        first = random.SystemRandom().randrange(*_RANGE, BLOCK)
        try:
            with ExitStack() as held:
                for port in range(first, first + BLOCK):
                    held.enter_context(socket.socket()).bind((LOOPBACK, port))
        except OSError:
            continue
        return first
    raise RunError(f"No free ports between {_RANGE[0]} and {_RANGE[1]}.")


def serve_on_free_port(serve: Callable[[int], None], name: str, port: int | None = None) -> None:
    """Call `serve` with a port; with another if it raises OSError, as when two runs pick one."""
    for _ in range(1 if port else _TRIES):
        try:
            return serve(port or free_block())
        except OSError as error:
            failure = error
    raise RunError(f"The {name} broker cannot listen: {failure}")
