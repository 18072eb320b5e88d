"""`control.model`: the feeder as the controller believes it to be."""

from dataclasses import replace
from pathlib import Path

from gridloop.scenario.schema import Scenario
from gridloop_feeders.base.errors import Problems
from gridloop_feeders.base.names import listing
from gridloop_feeders.bundled import is_bundled
from gridloop_feeders.inputs.models import read_model
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.opendss.extract import extract_network
from gridloop_feeders.opendss.script import Script, with_source_pu


def read_own_model(scenario: Scenario, path: Path, plant: Grid) -> tuple[Script, Grid, list[str]]:
    """Return the model, the grid with the scenario's devices on it, and what it leaves out."""
    model = scenario.control.model or ""
    script = read_model(model if is_bundled(model) else Path(model))
    if scenario.feeder.source_pu is not None:
        script = with_source_pu(script, scenario.feeder.source_pu)
    network, real, problems = extract_network(script), plant.network, Problems()
    nodes = [f"{site.bus}.{number}" for site in plant.sites for number in site.conductors if number]
    if lacking := [node for node in dict.fromkeys(nodes) if node not in network.node_index]:
        what = f"it lacks nodes that devices connect to: {listing(lacking)}."
        problems.add(path, "`control.model`", what, "Give its buses the names of the plant's.")
    known = {regulator.name for regulator in network.regulators}
    unknown = [regulator.name for regulator in real.regulators if regulator.name not in known]
    if unknown and scenario.control.regulators == "commanded":
        what = f"it lacks regulators that are to be commanded: {listing(unknown)}."
        problems.add(path, "`control.model`", what, 'Add them, or set control.regulators = "own".')
    problems.raise_any()
    notes = [f"In control.model: {note}" for note in (*script.notes, *network.notes)]
    served = (real.node_names[node] for node in plant.served)
    if unseen := [node for node in served if node not in network.node_index]:
        notes.append(f"control.model lacks these nodes, so nothing holds them: {listing(unseen)}.")
    return script, replace(plant, network=network.serving(plant.sites)), notes
