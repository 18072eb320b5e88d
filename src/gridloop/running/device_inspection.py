"""`gridloop.inspect_device`."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

from gridloop_federates.devices.sunspec.address import EXAMPLE, SCHEMES, parse_address
from gridloop_federates.transport.mqtt import run_async
from gridloop_feeders.base.errors import InputError, RunError, problem

_REQUEST_S = 3.0


def inspect_device(url: str, *, timeout_s: float | None = None) -> dict[str, Any]:
    """Say what a device is, and write nothing to it.

    Args:
        url: As in `[[equipment]]`, such as `sunspec://192.0.2.10:502/1`.
        timeout_s: How long to wait for each answer; by default 3 s.

    Returns:
        Its `kind` and maker, and its `ratings`, `readings` and `controls`, each by name.
        Power drawn from the grid is positive.

    Raises:
        InputError: If the URL is wrong.
        RunError: If the device cannot be read.
    """
    from gridloop_federates.devices.sunspec.connection import DeviceFault, Refusal
    from gridloop_federates.devices.sunspec.inspection import inspect_sunspec

    shown = url if "@" not in url else "The URL"  # it may hold a password
    try:
        if url.partition("://")[0].lower() not in SCHEMES:
            raise ValueError(f"Give a URL such as {EXAMPLE}.")
        address = parse_address(url)
    except ValueError as error:
        raise InputError(problem(shown, None, "it names no device.", str(error))) from None
    try:
        with ThreadPoolExecutor(1) as thread:  # a notebook has an event loop of its own running
            work = inspect_sunspec(address, timeout_s or _REQUEST_S)
            return {"url": url} | thread.submit(run_async, work).result()
    except DeviceFault as fault:
        what = f"it answers with {fault}." if isinstance(fault, Refusal) else f"it {fault}."
        remedy = "Check the address and the unit, and that Modbus is on and has no other client."
        raise RunError(problem(url, None, what, remedy)) from None
