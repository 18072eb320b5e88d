"""Scenario keys that name the feeder and its input files."""

from gridloop.feeders.settings import Section


class FeederSettings(Section, frozen=True):
    """[feeder]"""


class LoadSettings(Section, frozen=True):
    """[load]"""


class SolarSettings(Section, frozen=True):
    """[solar]"""


class EvSettings(Section, frozen=True):
    """[ev]"""


class BatterySettings(Section, frozen=True):
    """[battery]"""
