"""Scenario keys of load control."""

from typing import Literal

from gridloop.feeders.settings import Section

LoadMode = Literal["uncontrolled", "static", "flatten", "distributed", "network"]


class PlanSettings(Section, frozen=True):
    """[control.plan]"""


class NetworkSettings(Section, frozen=True):
    """[control.network]"""
