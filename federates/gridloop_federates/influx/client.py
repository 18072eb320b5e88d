"""The InfluxDB adapter: line protocol to `/api/v2/write` or `/write`, one request at a time."""

import gzip
import json
import os
from contextlib import suppress
from typing import Any

from influxdb_client import InfluxDBClient
from influxdb_client.rest import ApiException
from urllib3.exceptions import HTTPError, NewConnectionError, SSLError
from urllib3.exceptions import TimeoutError as NoAnswer

from gridloop_federates.influx.settings import InfluxSettings

TIMEOUT_S = 10
_PACKED_LINES = {"Content-Type": "text/plain; charset=utf-8", "Content-Encoding": "gzip"}
_FORM = {"Content-Type": "application/x-www-form-urlencoded"}
_CREDENTIALS = "GRIDLOOP_INFLUXDB_TOKEN, or GRIDLOOP_INFLUXDB_USERNAME and _PASSWORD"


class Unavailable(Exception):
    """The server took nothing, but may later. The text says why, and holds no secret."""


class PointsRefused(Exception):
    """The server will never take some of these points, as when they are older than it keeps."""


def pack(lines: bytes) -> bytes:
    return gzip.compress(lines, compresslevel=1)


def _credential(what: str) -> str:
    return os.environ.get(f"GRIDLOOP_INFLUXDB_{what}", "").strip()


class InfluxClient:
    def __init__(self, settings: InfluxSettings) -> None:
        self._settings, self._api = settings, settings.api
        token, user, password = map(_credential, ("TOKEN", "USERNAME", "PASSWORD"))
        self._secrets = list(filter(None, (token, password)))
        self._client = InfluxDBClient(
            settings.url or "",
            token=token or (user and f"{user}:{password}"),
            auth_basic=bool(user and not token),
            timeout=TIMEOUT_S * 1000,
            ssl_ca_cert=settings.ca_file and str(settings.ca_file),
        )

    def write(self, packed: bytes) -> None:
        """Write gzipped lines with times in microseconds. Writing them twice changes nothing."""
        try:
            self._write(packed)
        except ApiException as error:
            kind = PointsRefused if error.status in (400, 413, 422) else Unavailable
            raise kind(self._explain(error)) from None
        except NewConnectionError:
            raise Unavailable("no connection") from None
        except NoAnswer:
            raise Unavailable(f"no answer within {TIMEOUT_S} s") from None
        except SSLError as error:
            raise Unavailable(f"TLS failed: {error}") from None
        except (HTTPError, OSError):
            raise Unavailable("the connection was lost") from None
        except ValueError:  # its text would quote the header
            raise Unavailable(
                f"the token or the answer is not text; check {_CREDENTIALS}"
            ) from None

    def close(self) -> None:
        self._client.close()

    def _write(self, packed: bytes) -> None:
        bucket = self._settings.bucket
        if self._api != "v1":
            try:
                where = {"org": self._settings.org, "bucket": bucket, "precision": "us"}
                self._post("/api/v2/write", where, _PACKED_LINES, body=packed)
                return
            except ApiException as error:
                # From version 2 on, a 404 means that the bucket is missing, not the API.
                headers: Any = error.headers or {}
                version = headers.get("X-Influxdb-Version", "1").lstrip("v")
                if error.status != 404 or self._api == "v2" or not version.startswith("1"):
                    raise
        where = {"db": bucket, "precision": "u"}
        try:
            self._post("/write", where, _PACKED_LINES, body=packed)
        except ApiException as error:
            if error.status != 404 or "database not found" not in str(error.body):
                raise
            name = bucket.replace("\\", "\\\\").replace('"', '\\"')
            self._post("/query", {}, _FORM, post_params=[("q", f'CREATE DATABASE "{name}"')])
            self._post("/write", where, _PACKED_LINES, body=packed)
        self._api = "v1"

    def _post(
        self, path: str, query: dict[str, str], headers: dict[str, str], **body: object
    ) -> None:
        # The client's own write API knows only version 2, and batches where failures are unseen.
        self._client.api_client.call_api(
            path, "POST", query_params=list(query.items()), header_params=dict(headers), **body
        )

    def _explain(self, error: ApiException) -> str:
        if not error.status:
            return f"TLS failed: {str(error.reason).splitlines()[-1]}; check influxdb.ca_file"
        text = str(error.reason)
        with suppress(ValueError, TypeError, AttributeError):
            answer = json.loads(error.body)
            text = str(answer.get("error") or answer.get("message") or text)
        for secret in self._secrets:
            text = text.replace(secret, "***")
        text = "".join(filter(str.isprintable, text))[:200]
        remedy = f"; check {_CREDENTIALS}" if error.status in (401, 403) else ""
        return f"HTTP {error.status}, {text}{remedy}"
