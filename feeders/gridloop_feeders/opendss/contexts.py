"""OpenDSS engines to borrow. AltDSS never frees a context, so each is cleared and used again."""

from typing import Any

_idle: list[Any] = []
_RESET = (  # these options outlive `clear`
    "clear",
    "new circuit.idle",
    "set defaultbasefrequency=60 earthmodel=deri",
    "clear",
)


def borrow_context() -> Any:
    """Return an empty AltDSS context that opens no window and starts no program."""
    try:
        return _idle.pop()
    except IndexError:
        from altdss import altdss

    altdss.Settings.AllowChangeDir = False  # or else making a context changes the directory
    dss = altdss.NewContext()
    dss.Settings.AllowEditor = False
    dss.Settings.AllowDOScmd = False
    dss.Settings.AllowForms = False
    return dss


def release_circuit(dss: Any) -> None:
    """Free the circuit's memory. Neither `dss` nor anything taken from it may be used again."""
    if not any(dss is other for other in _idle):
        for command in _RESET:
            dss.Command(command)
        _idle.append(dss)
