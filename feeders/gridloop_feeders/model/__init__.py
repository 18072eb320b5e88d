"""What an operator knows of a feeder, and what passes between plant and controller."""
