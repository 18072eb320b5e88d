"""`gridloop.inspect_device`."""

import asyncio
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from gridloop_federates.devices.ocpp_settings import OcppSettings, parse_charger_url
from gridloop_federates.devices.sunspec.address import EXAMPLE, SCHEMES, parse_address
from gridloop_federates.transport.mqtt import run_async
from gridloop_feeders.base.errors import InputError, RunError, problem

T = TypeVar("T")

_REQUEST_S = 3.0
_CONNECTING_S = 60.0  # a charge point that has lost its central system tries about this often
_POLL_S = 0.1


def inspect_device(
    url: str,
    *,
    timeout_s: float | None = None,
    listen: str | None = None,
    cert_file: str | Path | None = None,
    key_file: str | Path | None = None,
    tell: Callable[[str], None] = lambda text: None,
) -> dict[str, Any]:
    """Say what a device is, and write nothing to it.

    Args:
        url: As in `[[equipment]]`, such as `sunspec://192.0.2.10:502/1` or `ocpp://bay-1/1`.
        timeout_s: How long to wait for each answer over Modbus, by default 3 s; or for a charge
            point to connect, by default 60 s.
        listen: `host:port` at which a charge point connects; by default `127.0.0.1:9000`.
        cert_file: Our certificate, to serve it `wss://`.
        key_file: The certificate's private key.
        tell: Takes a line that says what is being waited for.

    Returns:
        Its `kind` and maker, and its `ratings`, `readings` and `controls`, each by name.
        Power drawn from the grid is positive.

    Raises:
        InputError: If the URL or an option is wrong.
        RunError: If the device cannot be read.
    """
    if timeout_s is not None and not 0 < timeout_s < 1e6:
        raise InputError(
            problem("--timeout", None, f"it is {timeout_s:g}.", "Give seconds above 0.")
        )
    files = {"cert_file": cert_file, "key_file": key_file}
    door: dict[str, Any] = {name: Path(file) for name, file in files.items() if file}
    door |= {"listen": listen} if listen else {}
    if url.partition("://")[0].lower() == "ocpp":
        return {"url": url} | _charge_point(url, door, timeout_s or _CONNECTING_S, tell)
    if door:
        option = f"--{next(iter(door)).replace('_', '-')}"
        raise InputError(problem(option, None, "it is only for an ocpp:// URL.", "Leave it out."))
    return {"url": url} | _sunspec_device(url, timeout_s or _REQUEST_S)


def _charge_point(
    url: str, door: dict[str, Any], wait_s: float, tell: Callable[[str], None]
) -> dict[str, Any]:
    from gridloop_federates.devices.ocpp.inspection import inspect_charge_point

    try:
        address = parse_charger_url(url)
    except ValueError as error:
        raise _bad_url(url, str(error)) from None
    try:
        settings = OcppSettings(**door)
    except ValueError as error:
        raise InputError(problem(url, None, f"{error}.", "Correct the option.")) from None
    return _finish(inspect_charge_point(address, settings, wait_s, tell))


def _sunspec_device(url: str, timeout_s: float) -> dict[str, Any]:
    from gridloop_federates.devices.sunspec.connection import DeviceFault, Refusal
    from gridloop_federates.devices.sunspec.inspection import inspect_sunspec

    try:
        if url.partition("://")[0].lower() not in SCHEMES:
            raise ValueError(f"Give a URL such as {EXAMPLE} or ocpp://bay-1/1.")
        address = parse_address(url)
    except ValueError as error:
        raise _bad_url(url, str(error)) from None
    try:
        return _finish(inspect_sunspec(address, timeout_s))
    except DeviceFault as fault:
        what = f"it answers with {fault}." if isinstance(fault, Refusal) else f"it {fault}."
        remedy = "Check the address and the unit, and that Modbus is on and has no other client."
        raise RunError(problem(url, None, what, remedy)) from None


def _bad_url(url: str, remedy: str) -> InputError:
    shown = url if "@" not in url else "The URL"  # it may hold a password
    return InputError(problem(shown, None, "it names no device.", remedy))


def _finish(work: Coroutine[Any, Any, T]) -> T:
    """Run it on a thread, since a notebook has an event loop of its own. Ctrl-C cancels it."""
    abandoned = threading.Event()

    async def watched() -> T:
        task = asyncio.create_task(work)
        while not (task.done() or abandoned.is_set()):
            await asyncio.wait([task], timeout=_POLL_S)
        task.cancel()
        return await task

    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(run_async, watched()).result()
        finally:
            abandoned.set()
