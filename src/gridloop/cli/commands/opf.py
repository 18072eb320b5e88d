"""`gridloop opf`: one optimal power flow."""

import json
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from gridloop.studies.opf import OpfResult
    from gridloop_feeders.plant.snapshot import PlantState

_LISTED_DEVICES = 20


class MethodName(StrEnum):
    SOCP = "socp"
    SDP = "sdp"
    GRADIENT = "gradient"
    DISTRIBUTED = "distributed"


class Objective(StrEnum):
    LOSS = "loss"
    IMPORT = "import"


def _number(about: str, metavar: str) -> Any:
    return typer.Option(help=about, metavar=metavar)


def main(
    model: Annotated[
        str, typer.Argument(help="A bundled feeder, an OpenDSS master file or a scenario file.")
    ],
    method: Annotated[MethodName, typer.Option(help="How to solve it.")] = MethodName.GRADIENT,
    as_json: Annotated[bool, typer.Option("--json", help="Print only JSON.")] = False,
    objective: Annotated[
        Objective, typer.Option(help="What to minimise. Curtailed solar counts as lost.")
    ] = Objective.LOSS,
    pv: Annotated[float, _number("Solar output, as a share of its rating.", "FRACTION")] = 1.0,
    load: Annotated[float, _number("Multiplier of every load.", "FACTOR")] = 1.0,
    source_pu: Annotated[
        float | None, _number("Source voltage. By default the model's own.", "PU")
    ] = None,
    limits_pu: Annotated[
        tuple[float, float] | None,
        _number("Voltage limits. By default the scenario's, or 0.95 and 1.05.", "LOW HIGH"),
    ] = None,
    curtail: Annotated[bool, typer.Option(help="Whether solar may be curtailed.")] = True,
    fixed_capacitors: Annotated[
        bool, typer.Option("--fixed-capacitors", help="Leave the capacitors as they are.")
    ] = False,
    modified: Annotated[
        bool, typer.Option("--modified", help="With socp, solve OPF-m, which is exact under C1.")
    ] = False,
    packet_loss: Annotated[
        float, _number("With distributed, the share of messages lost.", "FRACTION")
    ] = 0.0,
    seed: Annotated[int, _number("Chooses which messages are lost.", "N")] = 0,
) -> None:
    """Set inverters and capacitors for least loss or import, and check the answer in OpenDSS."""
    from gridloop.studies.opf import opf

    result = opf(
        model,
        method.value,
        objective=objective.value,
        pv=pv,
        load=load,
        source_pu=source_pu,
        limits_pu=limits_pu,
        curtail=curtail,
        fixed_capacitors=fixed_capacitors,
        modified=modified,
        packet_loss=packet_loss,
        seed=seed,
    )
    typer.echo(json.dumps(result.to_dict(), indent=2) if as_json else "\n".join(_lines(result)))
    if result.status in ("infeasible", "failed"):
        if as_json:
            typer.echo(result.message, err=True)
        raise typer.Exit(1)


def _lines(result: "OpfResult") -> list[str]:
    dispatched = result.dispatch is not None
    what = "import" if result.objective == "import" else "loss and curtailment"
    figures = [
        ("loss", result.loss_kw if dispatched else None, "{:.3f} kW"),
        ("curtailed", result.curtailed_kw if dispatched else None, "{:.3f} kW"),
        ("lower bound", result.bound_kw, "{:.3f} kW of " + what),
        ("cone gap", result.cone_gap, "{:.1e}"),
        ("rank ratio", result.rank_ratio, "{:.1e}"),
        ("C1 margin", result.c1_margin, "{:.3f}"),
        (
            "rounds" if result.method == "distributed" else "iterations",
            result.iterations or None,
            "{}",
        ),
        ("limits", "{:g} to {:g} pu".format(*result.limits_pu), "{}"),
        ("OpenDSS", _state(result.plant), "{}"),
        ("uncontrolled", _state(result.uncontrolled), "{}"),
    ]
    lines = [f"{result.model}, {result.method}: {result.status}. {result.message}", ""]
    lines += [
        f"{name:14}{form.format(value)}" for name, value, form in figures if value is not None
    ]
    if result.dispatch:
        listed = list(result.dispatch.items())[:_LISTED_DEVICES]
        width = max(12, *(len(name) for name, _ in listed))
        lines += ["", f"{'device':{width}}{'kW':>12}{'kvar':>12}   (drawn from the grid)"]
        lines += [f"{name:{width}}{s['kw']:12.1f}{s['kvar']:12.1f}" for name, s in listed]
        if more := len(result.dispatch) - len(listed):
            lines.append(f"and {more} more, which --json lists")
    lines += [f"\nNote: {note}" for note in result.notes]
    return ["".join(c if c.isprintable() or c == "\n" else " " for c in line) for line in lines]


def _state(state: "PlantState | None") -> str | None:
    if state is None:
        return None
    text = f"loss {state.loss_kw:.3f} kW, import {state.head_kw:.1f} kW"
    if state.voltage_min_pu is None:
        return text
    return f"{text}, voltages {state.voltage_min_pu:.4f} to {state.voltage_max_pu:.4f} pu"
