"""The physical world: the OpenDSS plant, its devices and meters, network models and traces."""
