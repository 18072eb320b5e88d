"""A model's folder in a zip file."""

import zipfile

import pytest

import gridloop
from gridloop_feeders.base import archives
from gridloop_feeders.inputs.models import read_model
from gridloop_feeders.opendss import folder
from support.models import BASES, HEAD, LOAD
from support.scenarios import refusal

FILES = {
    "Feeder/Run/Start.dss": HEAD + "redirect ..\\PARTS\\loads.DSS\n" + BASES,
    "Feeder/parts/Loads.dss": "new loadshape.day interval=12 mult=(file=day.csv)\n" + LOAD,
    "Feeder/parts/day.csv": "0.5\n1\n",
}


def zipped(place, files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(place / "model.zip", "w", method) as file:
        for name, text in files.items():
            file.writestr(name, text)
    return place / "model.zip"


def test_it_reads_as_the_folder_does_and_nothing_is_unpacked(tmp_path):
    path = zipped(tmp_path, FILES | {"__MACOSX/Feeder/._Start.dss": HEAD})
    script, named = read_model(path), read_model(path / "feeder" / "run" / "start.dss")
    assert list(tmp_path.iterdir()) == [path]
    assert 'The master file in model.zip is "Feeder/Run/Start.dss".' in script.notes
    with zipfile.ZipFile(path) as file:
        file.extractall(tmp_path)
    assert script == named == read_model(tmp_path / "Feeder/Run/Start.dss")


@pytest.mark.parametrize("model", ["model.zip", "model.zip/Feeder/Run/Start.dss"])
def test_a_scenario_runs_it(tmp_path, model):
    zipped(tmp_path, FILES)
    (tmp_path / "s.toml").write_text(
        f'[feeder]\nmodel = "{model}"\n'
        '[time]\nstart = 2024-01-01T00:00:00Z\nduration = "20s"\nstep = "10s"\n'
    )
    run = gridloop.run(tmp_path / "s.toml", tmp_path / "out", direct=True)
    assert run.summary["head_peak_kw"] == pytest.approx(900, rel=0.01)


@pytest.mark.parametrize("written", ["../beside.dss", "{folder}/beside.dss", "beside.dss"])
def test_no_file_outside_it_is_read(tmp_path, written):
    (tmp_path / "beside.dss").write_text(LOAD)
    for line in ("redirect {}", "new loadshape.s mult=(file={})", "cd ..\nredirect {}"):
        text = HEAD + line.format(written.format(folder=tmp_path))
        assert "there is no file" in refusal(read_model, zipped(tmp_path, {"master.dss": text}))


@pytest.mark.parametrize("name", ["../up.dss", "/root.dss", "C:\\drive.dss", "a\\..\\..\\up.dss"])
def test_a_member_outside_it_is_refused(tmp_path, name):
    path = zipped(tmp_path, {"master.dss": HEAD, name: LOAD})
    assert "lies outside it" in refusal(read_model, path)


def test_the_limits_on_size_hold(tmp_path, monkeypatch):
    path = zipped(tmp_path, {"master.dss": HEAD + "! nothing\n" * 100_000})
    assert read_model(path).commands
    monkeypatch.setattr(folder, "MAX_BYTES", 500_000)
    assert "the model is over 0 MB" in refusal(read_model, path)
    monkeypatch.setattr(archives, "SMALL_BYTES", 1000)
    assert "200 times its packed size" in refusal(read_model, path)


def test_doubt_and_damage_are_named(tmp_path):
    path = zipped(tmp_path, {"a.dss": HEAD, "b.dss": HEAD})
    assert "Name the master file, as in model.zip" in refusal(read_model, path)
    assert '"a.dss", "b.dss"' in refusal(read_model, path / "c.dss")
    zipped(tmp_path, {"master.dss": HEAD}, zipfile.ZIP_STORED)
    path.write_bytes(path.read_bytes().replace(b"basekv", b"basekV"))
    assert "master.dss is damaged" in refusal(read_model, path)
    path.write_bytes(path.read_bytes()[:40])
    assert "cannot be read as a zip file" in refusal(read_model, path)
