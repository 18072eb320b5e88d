"""Sockets: HELICS, MQTT and their brokers."""
