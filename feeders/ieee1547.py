"""The autonomous functions of IEEE 1547-2018."""

from gridloop.feeders.settings import Section


class Ieee1547Settings(Section, frozen=True):
    """[control.ieee1547]"""
