"""Tables in any format: their text, header, numbers, units and time columns."""
