"""Which quantities are metered, and how well."""

from gridloop.feeders.settings import Section


class MeterSettings(Section, frozen=True):
    """[meters]"""
