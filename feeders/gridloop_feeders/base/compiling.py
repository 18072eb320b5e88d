"""The one way in which inner loops are compiled by numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(signature: str | None = None, **options: Any) -> Callable[[Function], Function]:
    """Return a decorator that compiles a function, and keeps the result on disk if it can.

    Args:
        signature: numba's types of the result and the arguments. With them the function is
            compiled at once, and otherwise at its first call.
        options: Those of `numba.njit`.
    """

    def build(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(signature, cache=True, **options)(function))
        except (RuntimeError, OSError):  # no folder can be written, as in many containers
            return cast(Function, numba.njit(signature, **options)(function))

    return build
