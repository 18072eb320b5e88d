"""OpenDSS's own volt/var, as the judge of ours at long steps."""

import numpy as np

from gridloop_feeders.opendss.engine import compiled

CATEGORY_B = ((0.5, 0.92, 0.98, 1.02, 1.08, 1.5), (0.44, 0.44, 0, 0, -0.44, -0.44))  # injecting


def invcontrol_kvar(script, grid, load, available_kw, taps):
    """Return the kvar that each inverter absorbs at each step, under an InvControl.

    `load` is the multiplier at each step. The taps are given, since a regulator may rest anywhere
    in its band.
    """
    inverters, (pu, share) = grid.inverters, CATEGORY_B
    commands = [f"new xycurve.b npts=6 xarray={list(pu)} yarray={list(share)}"]
    for index, site in enumerate(grid.sites[at] for at in inverters.site):
        kva, nodes = inverters.kva[index], ".".join(map(str, site.conductors))
        commands.append(
            f"new pvsystem.p{index} bus1={site.bus}.{nodes} phases={site.phases} kv={site.kv} "
            f"conn={'delta' if site.delta else 'wye'} kva={kva} pmpp={kva} kvarmax={kva} "
            f"kvarmaxabs={kva} %cutin=0 %cutout=0 vminpu=0.5 vmaxpu=1.5"
        )
        # Left to itself, an InvControl reads a delta-connected inverter's voltage to ground.
        pairs = [f"{site.bus}.{plus}.{minus}" for plus, minus in site.pairs()]
        bases = [1e3 * site.kv] * len(pairs)
        across = f"monbus=[{' '.join(pairs)}] monbusesvbase={bases}" if site.delta else ""
        commands.append(
            f"new invcontrol.c{index} derlist=[pvsystem.p{index}] mode=voltvar vvc_curve1=b "
            "refreactivepower=varmax deltaq_factor=0.2 voltagechangetolerance=0.00001 "
            f"varchangetolerance=0.0002 {across}"
        )
    commands += [
        "batchedit regcontrol..* enabled=no",
        "set controlmode=static maxcontroliter=500 tolerance=1e-7",
    ]
    kvar = []
    with compiled(script) as dss:
        dss(commands)
        for multiplier, sun_kw, step_taps in zip(load, available_kw, taps, strict=True):
            dss.Solution.LoadMult = multiplier
            dss.PVSystem.Irradiance = sun_kw / inverters.kva
            for regulator, tap in zip(grid.network.regulators, step_taps, strict=True):
                dss.RegControl[regulator.name].TapNum = int(tap)
            dss.Solution.Solve()
            kvar.append([sum(each.Powers()).imag for each in dss.PVSystem])
    return np.array(kvar)


def curve_kvar(terminal_pu, kva):
    """Return the kvar that category B's curve absorbs at these voltages."""
    return -np.interp(terminal_pu, *CATEGORY_B) * kva
