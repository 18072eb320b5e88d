"""One step of the controller, and the modes that it is made of."""
