"""An OpenDSS engine of its own for each circuit."""

from typing import Any

from gridloop.feeders.opendss.script import Script

MAX_ITERATIONS = 200
TOLERANCE_PU = 1e-6


def compile_circuit(script: Script) -> Any:
    """Return a fresh AltDSS context that holds the circuit, solved with its controls settled."""
    from altdss import altdss

    dss = altdss.NewContext()
    dss.Settings.AllowChangeDir = False
    dss.Settings.AllowEditor = False
    dss.Settings.AllowDOScmd = False
    for command in script.commands:
        dss(command)
    dss("makebuslist")
    return dss


def build_circuit(script: Script) -> Any:
    dss = compile_circuit(script)
    for kind in ("PVSystem", "Storage", "InvControl", "ExpControl", "StorageController"):
        for member in getattr(dss, kind):
            member.Enabled = False
    dss("set mode=snapshot controlmode=static")
    solution = dss.Solution
    solution.MaxIterations = max(solution.MaxIterations, MAX_ITERATIONS)
    solution.MaxControlIterations = max(solution.MaxControlIterations, MAX_ITERATIONS)
    solution.Tolerance = TOLERANCE_PU
    solution.Solve()
    return dss
