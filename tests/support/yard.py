"""A feeder with one load of 10 kW, for scenarios with a real device or two."""

FEEDER = """\
New Circuit.small basekv=0.4 pu=1.0 bus1=head mvasc3=20 mvasc1=20
New Line.cable bus1=head bus2=yard r1=0.2 x1=0.08 r0=0.6 x0=0.3 length=0.1 units=km
New Load.yard bus1=yard kv=0.4 kw=10 pf=1
Set voltagebases=[0.4]
Calcvoltagebases
"""
HEAD = """\
[feeder]
model = "feeder.dss"
[time]
start = 2025-06-03T12:00:00+00:00
duration = "10min"
step = "1min"
"""
TABLES = {
    "chargers": "id,at_load,max_kw\nbay,yard,11\n",
    "inverters": "id,at_load,kw\nroof,yard,60\n",
}


def yard(folder, text, **tables):
    """Write the scenario, with `text` after its head, and return its path."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "feeder.dss").write_text(FEEDER)
    for name, rows in (TABLES | tables).items():
        (folder / f"{name}.csv").write_text(rows)
    (folder / "yard.toml").write_text(HEAD + text)
    return folder / "yard.toml"
