"""Scenario keys of voltage control."""

from typing import Literal

from gridloop.feeders.settings import Section

VoltageMode = Literal["off", "ieee1547", "local", "coordinated", "distributed"]


class LocalSettings(Section, frozen=True):
    """[control.local]"""


class CoordinatedSettings(Section, frozen=True):
    """[control.coordinated]"""
