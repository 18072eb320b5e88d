"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Scenario = Annotated[Path, typer.Argument(metavar="SCENARIO", help="Scenario file (TOML).")]
RunFolder = Annotated[Path, typer.Argument(metavar="RUN", help="Folder of a run's record.")]
Out = Annotated[Path, typer.Option("-o", "--out", metavar="RUN", help="Folder for the record.")]
Sets = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, such as time.step=10s."),
]
Direct = Annotated[bool, typer.Option("--direct", help="Run in one process, with no brokers.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier record there.")]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON.")]
WithConsole = Annotated[bool, typer.Option("--console", help="Serve the operator console.")]
Port = Annotated[
    int | None, typer.Option(min=1, max=65535, help="The console's port; by default a free one.")
]
Listen = Annotated[
    str,
    typer.Option(
        metavar="ADDRESS", help="The console's address. Off loopback, viewing needs the token."
    ),
]
TlsCert = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The console's certificate (PEM), for HTTPS.")
]
TlsKey = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Its private key, if that is another file.")
]
Feeder = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Run just this one of the scenario's [[feeders]]."),
]
