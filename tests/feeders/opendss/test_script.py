import random
from pathlib import Path

import numpy as np
import pytest

from gridloop_feeders.base.errors import InputError
from gridloop_feeders.inputs.models import read_model
from gridloop_feeders.opendss import folder, reader
from gridloop_feeders.opendss.extract import extract_network
from gridloop_feeders.opendss.script import with_source_pu
from gridloop_feeders.opendss.shapes import model_shapes
from gridloop_feeders.opendss.syntax import Argument, join, split
from support.models import BASES, HEAD, LOAD, network_of, script_of
from support.public_feeders import MASTERS

EVERY_MASTER = (
    *MASTERS.values(),
    "ieee/34Bus/ieee34Mod2.dss",
    "ieee/123Bus/IEEE123Switches.dss",
    "ieee/8500-Node/Master-unbal.dss",
)


def read_by_opendss(master):
    """Let OpenDSSDirect.py read the files itself, and return its voltages by node."""
    from opendssdirect import dss

    dss.Basic.AllowChangeDir(False)
    engine = dss.NewContext()
    engine(f'redirect "{master}"')
    engine("set mode=snapshot maxiterations=200 maxcontroliter=200 tolerance=1e-6")
    engine("solve")
    volts = np.array(engine.Circuit.YNodeVArray()).view(complex)
    found = dict(zip((n.lower() for n in engine.Circuit.YNodeOrder()), volts, strict=True))
    loads = engine.Loads.Count()
    engine("clear")
    return found, loads


def assert_as_opendss_reads(network, master):
    volts, loads = read_by_opendss(master)
    assert set(volts) == set(network.node_names)
    assert loads == len(network.loads.names)
    theirs = np.array([volts[name] for name in network.node_names])
    assert np.max(np.abs(theirs - network.voltage_v) / network.node_base_v) < 1e-5


@pytest.mark.parametrize("master", EVERY_MASTER)
def test_published_feeders_solve_as_when_opendss_reads_them(shared, tmp_path, master):
    path = shared / "data" / "feeders" / master
    script = read_model(path)
    assert script_of(tmp_path, script.text()) == script
    network = extract_network(script)
    assert_as_opendss_reads(network, path)
    assert script.notes + network.notes == ()


def test_shorthands_mean_what_they_do_to_opendss(tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / "first.dss").write_text("new load.far 3 c 12.47 50 0.9\n")
    (tmp_path / "sub" / "second.dss").write_text("~ kvar=(10 4 *) ! reverse Polish\n")
    text = f"""{HEAD}
/* new load.ghost bus1=b kw=5000
new load.ghost2 bus1=b kw=5000
*/
var @size=700 @code=wire
New object=LineCode.wire nph=3, r1 = 0.4 , x1=0.5 units=km // comment
new line.bc b c @code 3
new load.one bus1="b" kv=12.47 kw=@size
more pf=.8
Load.one.kvar=250 model=2
new transformer.t buses={{c, d}} kvs=(12.47 0.48) kvas='500 500'
m xhl=4
new load.low bus=d kv=.48 kw=100
sel load.one
kw=800
batchedit load.lo.* kw=120
compile sub/first.dss
redir second.dss
set loadmult=0.8 voltageb=[12.47 .48]
calcv
"""
    network = network_of(tmp_path, text)
    assert_as_opendss_reads(network, tmp_path / "master.dss")
    assert network.loads.kw == pytest.approx([640, 96, 40])


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_a_folder_made_on_windows(tmp_path, encoding, end):
    home = tmp_path / "My Model (v2)"
    (home / "Sub Folder").mkdir(parents=True)
    files = {
        "Master.DSS": HEAD + 'Redirect ".\\sub folder\\LINES.dss"\n'
        "Redirect C:\\Users\\x\\Model\\the loads.txt\n" + BASES + "BusCoords XY.CSV\n\x1a",
        "Sub Folder/Lines.DSS": "! 20 °C\nRedirect ..\\codes\nnew line.bc b Müller linecode=w\n",
        "CODES.dss": "new linecode.w r1=0.1\xa0x1=0.2\n",
        "The Loads.txt": "new load.süd bus1=müller kw=10\n",
        "xy.csv": "Bus;X;Y\nMÜLLER;1,5;2,5\nelsewhere;0;0\n",
    }
    for name, text in files.items():
        (home / name).write_bytes(text.replace("\n", end).encode(encoding))
    network = extract_network(read_model(home / "master.dss"))
    assert network.loads.names == ("süd",)
    assert network.bus_xy[network.bus_names.index("müller")].tolist() == [1.5, 2.5]


def test_nothing_is_shown_run_or_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = f"""{HEAD}{LOAD}
new loadshape.s npts=2 mult=[1 2] action=dblsave
new loadshape.t 2 1 [1 2] mean=1 stddev=0 act=sng
new transformer.r buses=[b c] kvs=[12.47 12.47]
new regcontrol.r transformer=r winding=2 deb=yes
new energymeter.m line.ab 1 save
new monitor.m line.ab action=save
set demandinterval=yes tracecontrol=yes recorder=yes log=yes querylog=yes editor=touch
{BASES}solve
solve mode=daily number=2
Show voltages
sh powers
Plot circuit
Export voltages out.csv
save circuit dir=saved
DOScmd touch ran
dump debug
closedi
"""
    script = script_of(tmp_path, text)
    assert len(extract_network(script).regulators) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["master.dss"]
    assert Path.cwd() == tmp_path
    assert "doscmd, dump, export, plot, save, show" in script.notes[-1]


def test_files_of_numbers_are_inlined_as_opendss_reads_them(tmp_path):
    from opendssdirect import dss

    values = np.array([0.25, 0.5, 1.0, 0.75])
    (tmp_path / "one.csv").write_text("0.25\n0.5\n1\n0.75\n")
    (tmp_path / "two.csv").write_text("1,0.25\n2, 0.5\n5,1\n24,0.75\n")
    (tmp_path / "head.csv").write_text("h,p\n1,0.25\n2,0.5\n3,1\n4,0.75\n")
    values.astype("<f4").tofile(tmp_path / "s.sng")
    values.tofile(tmp_path / "d.dbl")
    forms = [
        "npts=4 mult=(file=one.csv)",
        "npts=9 mult=(file=one.csv)",
        "npts=3 csvfile=one.csv",
        "npts=4 interval=0 csvfile=two.csv",
        "npts=4 pqcsvfile=two.csv",
        "npts=4 mult=[file=head.csv, col=2, header=yes]",
        "npts=4 sngfile=s.sng",
        "npts=4 mult=(dblfile=d.dbl)",
        "npts=2 csvfile=one.csv action=normalize",
    ]
    text = HEAD + "".join(
        f"new loadshape.s{i} {form}\nnew load.l{i} bus1=b daily=s{i}\n"
        for i, form in enumerate(forms)
    )
    script = script_of(tmp_path, text)
    dss.Basic.AllowChangeDir(False)
    engine = dss.NewContext()
    engine(f'redirect "{tmp_path / "master.dss"}"')
    for path in tmp_path.iterdir():
        path.unlink()
    found = model_shapes(script)
    shapes = [found.shapes[index] for index in found.loads["yearly"] if index >= 0]
    assert len(shapes) == len(forms)
    for shape in shapes:
        engine.LoadShape.Name(shape.name)
        assert np.roll(shape.values, -1) == pytest.approx(engine.LoadShape.PMult()), shape.name
    assert shapes[3].time_s.tolist() == [0, 3600, 7200, 18000]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("redirect absent.dss", "no file 'absent.dss'"),
        ("redirect MASTER.dss", "circle"),
        ("new lod.x bus1=b", "Did you mean 'load'"),
        ("new load.x bus1=b kwatts=3", "not a property of load"),
        ("new load.x bus1=b kw=many", "many"),
        ("new line.x b c linecode=absent", '"absent" not found'),
        ("frobnicate", "not an OpenDSS command"),
        ("new generator.g bus1=b userm=model.dll", "program library"),
        ("new loadshape.s npts=2000000000", "npts"),
        ("new loadshape.s npts=2 mult=(file=master.dss)", "not a number"),
        ("new load.x bus1=b kw=@size", "@size has no value"),
    ],
)
def test_a_bad_line_is_named(tmp_path, line, expected):
    with pytest.raises(InputError, match=f"master.dss, line 4: .*\n?.*{expected}"):
        network_of(tmp_path, f"{HEAD}{line}\n{BASES}")


@pytest.mark.parametrize(
    ("content", "expected"),
    [(b"", "no circuit"), (LOAD.encode(), "no circuit"), (b"PK\3\4\0\0\0\0\1" * 9, "not a text")],
)
def test_a_file_that_is_no_master(tmp_path, content, expected):
    (tmp_path / "x.dss").write_bytes(content)
    with pytest.raises(InputError, match=expected):
        read_model(tmp_path / "x.dss")
    with pytest.raises(InputError, match="folder"):
        read_model(tmp_path)


@pytest.mark.parametrize(
    ("module", "limit"), [(folder, "MAX_READS"), (folder, "MAX_BYTES"), (reader, "MAX_STATEMENTS")]
)
def test_includes_that_multiply_are_refused(tmp_path, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 500)
    for level in range(30):
        (tmp_path / f"{level}.dss").write_text(f"redirect {level + 1}.dss\n" * 2)
    (tmp_path / "30.dss").write_text("! the end")
    with pytest.raises(InputError, match="over"):
        script_of(tmp_path, HEAD + "redirect 0.dss")


def test_a_missing_master_is_not_replaced_by_a_namesake(tmp_path, monkeypatch):
    script_of(tmp_path, HEAD)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="no such file"):
        read_model(tmp_path / "absent" / "master.dss")


def test_what_is_tolerated_is_noted(tmp_path):
    script = script_of(tmp_path, HEAD + LOAD + "new load.one kw=5\nbuscoords gone.csv\n" + BASES)
    assert extract_network(script).loads.kw.tolist() == [5]
    assert "line 5: an object is defined again" in script.notes[0]
    assert "coordinates is missing" in script.notes[1]


def test_coordinates_from_another_file_may_be_latitude_first(tmp_path):
    script_of(tmp_path, HEAD + "setbusxy a 1 2")
    (tmp_path / "xy.csv").write_text("bus,latitude,longitude\nB,34.1,-118.2\n")
    script = read_model(tmp_path / "master.dss", tmp_path / "xy.csv")
    assert script.places == {"a": (1, 2), "b": (-118.2, 34.1)}
    (tmp_path / "xy.csv").write_text("bus,x,y\n")
    with pytest.raises(InputError, match="no coordinates"):
        read_model("sce47", tmp_path / "xy.csv")


def test_source_voltage_can_be_changed():
    network = extract_network(with_source_pu(read_model("sce56"), 1.03))
    assert network.gauge.magnitude_pu(network.voltage_v)[0] == pytest.approx(1.03)


def test_any_value_stays_one_argument():
    rng = random.Random(0)
    for _ in range(2000):
        value = "".join(rng.choices("a1 ,=!/\"'([{)].\t", k=rng.randint(1, 8)))
        arguments = [Argument("bus1", value), Argument("", value), Argument("kw", "1")]
        assert split(join(arguments)) == arguments
