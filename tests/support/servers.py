"""Real servers on free loopback ports. Each takes the `program` fixture and a scratch folder."""

import getpass
import json
import socket
import subprocess
import time
from contextlib import suppress
from urllib.parse import urlencode
from urllib.request import ProxyHandler, Request, build_opener

from gridloop_federates.transport.ports import LOOPBACK, free_block

START_S = 60


def wait_until(condition, what="the condition", timeout_s=START_S):
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {timeout_s} s for {what}"
        time.sleep(0.02)
    return value


class Server:
    """Runs within `with`. After `kill`, `start` brings it back with the same port and data."""

    scheme = "http"

    def __init__(self, folder):
        self.folder = folder
        self.port = free_block()
        self.log = folder / "server.log"
        self.command = []
        self.process = None
        folder.mkdir(parents=True, exist_ok=True)

    @property
    def url(self):
        return f"{self.scheme}://{LOOPBACK}:{self.port}"

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *exception):
        self.kill()

    def start(self):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                self.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, cwd=self.folder
            )
        try:
            wait_until(self._is_up, self.command[0])
        except BaseException:
            self.kill()
            raise

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def fetch(self, path, headers=None, **form):
        request = Request(self.url + path, urlencode(form).encode() or None, headers or {})
        with build_opener(ProxyHandler({})).open(request, timeout=30) as response:
            return response.read()

    def _is_up(self):
        assert self.process.poll() is None, self.log.read_text()
        with suppress(OSError):
            self._probe()
            return True
        return False

    def _probe(self):
        socket.create_connection((LOOPBACK, self.port), timeout=1).close()


class Mosquitto(Server):
    """`config` follows the listener's line; the default lets anyone in."""

    def __init__(self, program, folder, config="allow_anonymous true"):
        super().__init__(folder / "mosquitto")
        self.scheme = "mqtts" if "certfile" in config else "mqtt"
        path = self.folder / "mosquitto.conf"
        # As root, Mosquitto would change to a user that cannot read the scratch folder.
        head = f"user {getpass.getuser()}\nset_tcp_nodelay true\nlistener {self.port} {LOOPBACK}"
        path.write_text(f"{head}\n{config}\n")
        self.command = [program("mosquitto"), "-c", str(path)]


class InfluxDB(Server):
    """InfluxDB 1.x. With `admin`, a pair of name and password, it asks for credentials."""

    def __init__(self, program, folder, admin=None):
        super().__init__(folder / "influxdb")
        self._login = dict(zip("up", admin or (), strict=False))
        path = self.folder / "influxdb.conf"
        path.write_text(f"""
            reporting-enabled = false
            reporting-disabled = true
            bind-address = "{LOOPBACK}:{self.port + 1}"
            [meta]
            dir = "meta"
            [data]
            dir = "data"
            wal-dir = "wal"
            [monitor]
            store-enabled = false
            [http]
            bind-address = "{LOOPBACK}:{self.port}"
            auth-enabled = {"true" if admin else "false"}
        """)
        self.command = [program("influxd"), "run", "-config", str(path)]

    def __enter__(self):
        super().__enter__()
        if self._login:
            self.query(
                "CREATE USER {u} WITH PASSWORD '{p}' WITH ALL PRIVILEGES".format(**self._login)
            )
        return self

    def query(self, text, database="gridloop"):
        """Return the rows as dicts, with their series' tags, and `time` in microseconds."""
        arguments = urlencode({"db": database, "epoch": "u", **self._login})
        (result,) = json.loads(self.fetch(f"/query?{arguments}", q=text))["results"]
        assert "error" not in result, result["error"]
        return [
            series.get("tags", {}) | dict(zip(series["columns"], row, strict=True))
            for series in result.get("series", ())
            for row in series.get("values", ())
        ]

    def _probe(self):
        self.fetch("/ping")


class VictoriaMetrics(Server):
    """Accepts InfluxDB's `/api/v2/write`."""

    def __init__(self, program, folder):
        super().__init__(folder / "victoria-metrics")
        self.command = [
            program("victoria-metrics"),
            f"-httpListenAddr={LOOPBACK}:{self.port}",
            f"-storageDataPath={self.folder / 'data'}",
            "-retentionPeriod=100y",
            "-dedup.minScrapeInterval=1ms",
        ]

    def export(self, match):
        """Return the series that match, each with its `metric`, `values` and `timestamps` in ms."""
        self.fetch("/internal/force_flush")
        lines = self.fetch("/api/v1/export", **{"match[]": match, "start": "1"}).splitlines()
        return [json.loads(line) for line in lines]

    def _probe(self):
        self.fetch("/health")
