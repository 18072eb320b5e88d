"""Scenario keys of optimal power flow inside the loop."""

from gridloop.feeders.settings import Section


class OpfSettings(Section, frozen=True):
    """[control.opf]"""
