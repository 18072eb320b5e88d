"""The loading of lines and transformers, against OpenDSS's own currents and powers."""

import numpy as np
import opendssdirect
import pytest

import gridloop
from support.loop import FEEDER, lab, values

RATED = "edit line.trunk normamps=60\nedit line.branch normamps=30\n"


def test_loading_is_what_opendss_gives_for_the_heaviest_phase(tmp_path):
    path = lab(tmp_path)
    (tmp_path / "lab.dss").write_text(FEEDER + RATED)
    keys = dict.fromkeys(("load", "solar", "ev", "battery")) | {"time.duration": "2min"}
    run = gridloop.run(path, tmp_path / "run", keys, direct=True)
    ours = dict(
        zip(run.table("loading_pu").column_names[1:], values(run, "loading_pu")[0], strict=True)
    )
    dss = opendssdirect.NewContext()
    dss.Commands(f"clear\nset defaultbasefrequency=60\n{FEEDER}{RATED}solve")
    assert set(ours) == {"transformer.reg", "transformer.pole", "line.trunk", "line.branch"}
    for name, amps in (("line.trunk", 60), ("line.branch", 30)):
        dss.Circuit.SetActiveElement(name)
        assert ours[name] == pytest.approx(
            max(dss.CktElement.CurrentsMagAng()[:6:2]) / amps, abs=2e-3
        )
    for name, phases, kva in (("transformer.reg", 3, 9900), ("transformer.pole", 1, 82.5)):
        dss.Circuit.SetActiveElement(name)
        drawn = np.hypot(*np.reshape(dss.CktElement.Powers(), (-1, 2))[:phases].T)
        assert ours[name] == pytest.approx(drawn.max() * phases / kva, abs=2e-3)
    assert run.summary["loading_max_pu"] == pytest.approx(max(ours.values()), abs=2e-3)
