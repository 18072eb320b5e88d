"""Our own power flows and their linearisation, with no OpenDSS in them."""
