"""A TCP relay on loopback, in front of a test's own server: a link that can be cut."""

import socket
import threading
from contextlib import suppress

from gridloop_federates.transport.ports import LOOPBACK


class Relay:
    """Runs within `with`. `passes` sees each piece from a client, and cuts it off by saying no."""

    def __init__(self, port, passes=lambda data: True):
        self._target, self.passes = port, passes
        self._listener = socket.create_server((LOOPBACK, 0))
        self.port = self._listener.getsockname()[1]
        self._sockets = []

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *exception):
        self.cut()
        _close(self._listener)

    def cut(self):
        self.passes = lambda data: False
        _close(*self._sockets)

    def mend(self):
        self.passes = lambda data: True

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                far = socket.create_connection((LOOPBACK, self._target))
                self._sockets += [near, far]
                for way in ((near, far, True), (far, near, False)):
                    threading.Thread(target=self._carry, args=way, daemon=True).start()

    def _carry(self, source, sink, from_client):
        with suppress(OSError):
            while (data := source.recv(1 << 16)) and (not from_client or self.passes(data)):
                sink.sendall(data)
        _close(source, sink)


def _close(*sockets):
    for each in sockets:
        with suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)
        each.close()
