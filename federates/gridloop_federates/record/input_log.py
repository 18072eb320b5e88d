"""What reached the plant from outside at each step: all that a replay cannot work out again."""

import msgspec
import numpy as np

from gridloop_federates.messages.frames import SetpointFrame, encode, setpoint_frame, setpoints_of
from gridloop_feeders.plant.chargers import Announcement
from gridloop_feeders.plant.device_reports import REPORT_COLUMNS
from gridloop_feeders.plant.interface import Outside


class _Frame(msgspec.Struct, frozen=True):
    step: int
    setpoints: SetpointFrame | None
    reports: bytes | None
    announcements: list[Announcement]
    source_pu: float | None


def pack(step: int, outside: Outside) -> bytes:
    setpoints = setpoint_frame(outside.setpoints, "") if outside.setpoints else None
    reports = None if outside.reports is None else outside.reports.astype("<f8").tobytes()
    return encode(_Frame(step, setpoints, reports, list(outside.announcements), outside.source_pu))


def unpack(payload: bytes) -> tuple[int, Outside]:
    frame = msgspec.msgpack.decode(payload, type=_Frame)
    reports = None
    if frame.reports is not None:
        reports = np.frombuffer(frame.reports, "<f8").reshape(-1, REPORT_COLUMNS)
    setpoints = setpoints_of(frame.setpoints) if frame.setpoints else None
    return frame.step, Outside(setpoints, reports, frame.announcements, frame.source_pu)
