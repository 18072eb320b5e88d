"""The built wheel holds the whole product, and runs away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import zipfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGES = [
    "src/gridloop",
    "feeders/gridloop_feeders",
    "controller/gridloop_controller",
    "federates/gridloop_federates",
]


def test_the_demo_runs_from_the_wheel_beside_a_users_own_modules(tmp_path):
    source, site, expected = tmp_path / "source", tmp_path / "site", set()
    for package in PACKAGES:
        copy = shutil.copytree(
            ROOT / package, source / package, ignore=shutil.ignore_patterns("__pycache__")
        )
        files = (file for file in copy.rglob("*") if file.is_file())
        expected |= {file.relative_to(copy.parent).as_posix() for file in files}
    for name in ("controller", "feeders", "federates"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('a file of the user was imported')")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True, cwd=tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected
        wheel.extractall(site)

    # -S leaves out the editable install; the dependencies come from this environment.
    path = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    done = subprocess.run(
        [sys.executable, "-S", "-m", "gridloop", "demo", "-o", "run", "--set", "time.step=1min"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "Synthetic inputs" in done.stdout and done.stdout.endswith("run/report.html\n")
    controlled, idle = (
        json.loads((tmp_path / folder / "summary.json").read_text())
        for folder in ("run", "run/no-control")
    )
    assert controlled["node_minutes_outside"] < idle["node_minutes_outside"] / 5
    assert controlled["head_peak_kw"] < idle["head_peak_kw"] and controlled["cars_short"] == 0


def test_the_version_is_the_projects():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    printed = subprocess.check_output([sys.executable, "-m", "gridloop", "--version"], text=True)
    assert printed == f"gridloop {version}\n"


def test_help_imports_nothing_heavy():
    script = "import sys, gridloop.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "scipy", "helics", "pyarrow", "msgspec"} & set(loaded)
