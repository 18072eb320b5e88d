"""The HELICS broker of one feeder and its controller, on free loopback ports."""

from gridloop_federates.processes.child import Parent
from gridloop_federates.transport.ports import LOOPBACK, serve_on_free_port


def serve(parent: Parent) -> None:
    from gridloop_federates.transport.helics_adapter import start_broker

    def listen(port: int) -> None:
        broker = start_broker(LOOPBACK, port, "--federates=2")
        parent.tell("address", f"{LOOPBACK}:{port}")
        parent.stopping.wait()
        del broker

    serve_on_free_port(listen, "HELICS")
