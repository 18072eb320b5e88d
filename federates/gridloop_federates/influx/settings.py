"""Scenario keys of InfluxDB logging."""

import re
from pathlib import Path
from typing import Annotated, Literal

from gridloop_federates.settings import HOST_PATTERN, PORT_PATTERN
from gridloop_feeders.base.sections import Duration, Section, doc

Detail = Literal["node", "inverter", "battery", "charging", "regulator", "capacitor"]
_NAME = {"min_length": 1, "max_length": 200, "pattern": r"^[^\x00-\x1f]*\Z"}


class InfluxSettings(Section, frozen=True):
    """[influxdb]. Nothing is logged until `url` is set. Secrets come from the environment."""

    url: Annotated[str | None, doc("`http://host:port` or `https://host:port`.")] = None
    api: Annotated[
        Literal["auto", "v1", "v2"], doc("`v1` is `/write`, `v2` is `/api/v2/write`.")
    ] = "auto"
    bucket: Annotated[str, doc("The bucket, or in InfluxDB 1.x the database.", **_NAME)] = (
        "gridloop"
    )
    org: Annotated[str, doc("The organisation, for the v2 API.", **_NAME)] = "gridloop"
    ca_file: Annotated[Path | None, doc("Authority to trust instead of the system's.")] = None
    every: Annotated[
        Duration | None, doc("Time between the points of the whole feeder; by default one step.")
    ] = None
    details: Annotated[tuple[Detail, ...], doc("What is logged beside the whole feeder.")] = (
        *("node", "inverter", "battery", "charging", "regulator", "capacitor"),
    )
    details_every: Annotated[
        Duration | None, doc("Time between their points; by default it follows from `time.speed`.")
    ] = None
    max_tag_values: Annotated[
        int, doc("The most nodes, inverters and so on to log, of each kind.", ge=1, le=100_000)
    ] = 5000
    spool_mb: Annotated[
        float, doc("Disk space for unsent points. Beyond it the oldest go.", ge=0.01, le=1e6)
    ] = 200.0

    def __post_init__(self) -> None:
        if self.url is not None and re.search("[@?]", self.url):
            raise ValueError(
                "url must hold no credentials and no query\n"
                "Put a token in GRIDLOOP_INFLUXDB_TOKEN, "
                "or use GRIDLOOP_INFLUXDB_USERNAME and GRIDLOOP_INFLUXDB_PASSWORD."
            )
        form = rf"https?://{HOST_PATTERN}(:{PORT_PATTERN})?(/[\w.~:/-]*)?"
        if self.url is not None and not re.fullmatch(form, self.url, re.ASCII):
            raise ValueError("url must read http://host:port, or https://host:port for TLS")
        if self.ca_file is not None and not (self.url or "https:").startswith("https:"):
            raise ValueError("ca_file needs a url that starts with https://")
