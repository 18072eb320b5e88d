"""What reached the plant from outside at each step: all that a replay cannot work out again."""

import msgspec
import numpy as np

from gridloop_federates.messages.frames import SetpointFrame, encode, setpoint_frame, setpoints_of
from gridloop_feeders.base.arrays import Matrix
from gridloop_feeders.plant.chargers import Announcement
from gridloop_feeders.plant.device_reports import REPORT_COLUMNS
from gridloop_feeders.plant.interface import Outside
from gridloop_feeders.plant.outside_orders import ORDER_COLUMNS


class _Frame(msgspec.Struct, frozen=True, omit_defaults=True):
    step: int
    setpoints: SetpointFrame | None
    reports: bytes | None
    announcements: list[Announcement]
    source_pu: float | None
    unheeding: list[int] = []
    orders: bytes | None = None
    metered: bytes | None = None


def pack(step: int, outside: Outside) -> bytes:
    frame = _Frame(
        step=step,
        setpoints=setpoint_frame(outside.setpoints, "") if outside.setpoints else None,
        reports=_bytes(outside.reports),
        announcements=list(outside.announcements),
        source_pu=outside.source_pu,
        unheeding=list(outside.unheeding),
        orders=_bytes(outside.orders),
        metered=_bytes(outside.metered),
    )
    return encode(frame)


def unpack(payload: bytes) -> tuple[int, Outside]:
    frame = msgspec.msgpack.decode(payload, type=_Frame)
    return frame.step, Outside(
        setpoints=setpoints_of(frame.setpoints) if frame.setpoints else None,
        reports=_table(frame.reports, REPORT_COLUMNS),
        announcements=frame.announcements,
        source_pu=frame.source_pu,
        unheeding=frame.unheeding,
        orders=_table(frame.orders, ORDER_COLUMNS),
        metered=_table(frame.metered, columns=2),
    )


def _bytes(table: Matrix | None) -> bytes | None:
    return None if table is None else table.astype("<f8").tobytes()


def _table(packed: bytes | None, columns: int) -> Matrix | None:
    return None if packed is None else np.frombuffer(packed, "<f8").reshape(-1, columns)
