"""SunSpec Modbus in both directions, and devices that have only plain registers."""
