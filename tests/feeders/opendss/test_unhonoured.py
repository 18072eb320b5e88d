"""Whatever a model sets either acts in a run or is named."""

import pytest

from gridloop_feeders.opendss.language import language
from gridloop_feeders.opendss.unhonoured import ModelUse, unhonoured, unhonoured_notes
from support.loop import command
from support.model_runs import SITE, scenario_of
from support.models import script_of

SHAPE = "new loadshape.s npts=2 interval=12 mult=[0.5 1]\n"
OWN = ModelUse("daily", "daily", "daily", own_devices=True)


def named(folder, text, use=None):
    found = unhonoured(script_of(folder, SITE + SHAPE + text), use or ModelUse())
    return {
        (f"{each.kind}.{name}", key)
        for each in found
        for name in each.names
        for key in each.properties or [None]
    }


@pytest.mark.parametrize(
    ("kind", "acting"),
    [
        ("pvsystem", "pmpp %pmpp irradiance kvarmax kvarmaxabs dutystart"),
        ("storage", "kwrated kwhrated kwhstored %stored %reserve %effcharge %effdischarge"),
    ],
)
def test_each_property_that_the_engine_gives_a_device_acts_or_is_named(tmp_path, kind, acting):
    refused = {"usermodel", "dynadll", "debugtrace", "like", "enabled"}
    keys = [key for key in language().properties[kind].words if key not in refused]
    text = f"new {kind}.d " + " ".join(f"{key}=2" for key in keys)
    silent = set(keys) - {key for _, key in named(tmp_path, text)}
    assert silent == {"phases", "bus1", "kv", "conn", "kva", "basefreq", *acting.split()}


def test_it_follows_edits_copies_and_what_is_disabled(tmp_path):
    text = """new pvsystem.a bus1=end pf=0.9
new pvsystem.copy like=a
new pvsystem.unity bus1=end pf=0.9
new pvsystem.gone bus1=end pf=0.9
new object="pvsystem.late one" bus1=end
pvsystem.unity.pf=1
disable pvsystem.gone
edit "pvsystem.late one" kvar=3
new load.shop bus1=end
batchedit load.sh.* yearly=s
new invcontrol.on
new invcontrol.off enabled=no
new fuse.f monitoredobj=pvsystem.a
new monitor.m element=line.main
new generator.g bus1=end daily=s h=3
new linegeometry.pole nconds=1 h=30
edit vsource.source daily=s
"""
    always = {("monitor.m", None), ("generator.g", "h"), ("load.shop", "yearly")}
    assert named(tmp_path, text, OWN) == always
    assert named(tmp_path, text) - always == {
        *(("pvsystem.a", "pf"), ("pvsystem.copy", "pf"), ("pvsystem.late one", "kvar")),
        *(("invcontrol.on", None), ("fuse.f", None)),
        *(("generator.g", "daily"), ("vsource.source", "daily")),
    }


@pytest.mark.parametrize(
    ("use", "unused"),
    [
        (ModelUse(), "a.daily b.daily b.duty"),
        (ModelUse(load_shapes="daily"), "b.duty"),
        (ModelUse(load_shapes="duty"), "b.daily"),
        (ModelUse(load_traced=True), "a.daily b.daily b.duty c.status"),
    ],
)
def test_a_shape_is_named_unless_the_run_follows_it(tmp_path, use, unused):
    text = "new load.a daily=s\nnew load.b daily=s duty=s\nnew load.c status=fixed"
    assert {f"{name[5:]}.{key}" for name, key in named(tmp_path, text, use)} == {*unused.split()}


def test_options_are_named_too(tmp_path):
    script = script_of(tmp_path, SITE + "set controlmode=time stepsize=1m\nsolve mode=yearly")
    assert (
        "controlmode=time, set mode=yearly, set stepsize" in unhonoured_notes(script, ModelUse())[0]
    )
    assert unhonoured_notes(script_of(tmp_path, SITE), ModelUse()) == []


def test_loads_that_opendss_holds_still_are_named(tmp_path):
    script = script_of(tmp_path, SITE + SHAPE + "edit load.site daily=s\nset loadmodel=admittance")
    assert "the shapes of loads" in unhonoured_notes(script, OWN)[0]
    assert unhonoured_notes(script, ModelUse("daily")) == []


def test_check_lists_them(tmp_path):
    path, _ = scenario_of(tmp_path, SITE + "new pvsystem.roof bus1=end kv=12.47 pf=-0.9")
    assert 'Not honoured: pf of pvsystem "roof"' in command("check", path).stdout
