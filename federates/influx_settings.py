"""Scenario keys of InfluxDB logging."""

from gridloop.feeders.settings import Section


class InfluxSettings(Section, frozen=True):
    """[influxdb]"""
