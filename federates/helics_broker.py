"""The HELICS broker of one feeder and its controller, on free loopback ports."""

from gridloop.federates.child import Parent
from gridloop.federates.ports import LOOPBACK, serve_on_free_port


def serve(parent: Parent) -> None:
    from gridloop.federates.helics_adapter import start_broker

    def listen(port: int) -> None:
        broker = start_broker(LOOPBACK, port, "--federates=2")
        parent.tell("address", f"{LOOPBACK}:{port}")
        parent.stopping.wait()
        del broker

    serve_on_free_port(listen, "HELICS")
