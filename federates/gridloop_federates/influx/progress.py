"""What the controller's end of the log and the process that writes it agree on."""

from dataclasses import dataclass

SPOOL = "influxdb-spool"  # the folder of unsent points, inside the record
DRAIN_S = 3.5  # how long the end of a run waits for them


@dataclass(frozen=True)
class Progress:
    """What the writer reports."""

    taken: int = 0  # steps
    waiting: int = 0  # points in the spool
    trouble: str | None = None  # why the last request failed
    lost: int = 0
    loss: str = ""
