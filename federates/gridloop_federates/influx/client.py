"""The InfluxDB adapter: line protocol to `/api/v2/write` or `/write`, one request at a time."""

import gzip
import json
import os
import sys
from contextlib import suppress
from typing import Any

from influxdb_client import InfluxDBClient
from influxdb_client.rest import ApiException
from urllib3.exceptions import HTTPError, InvalidHeader, NewConnectionError, SSLError
from urllib3.exceptions import TimeoutError as NoAnswer
from urllib3.util import Retry

from gridloop_federates.influx.settings import InfluxSettings

TIMEOUT_S = 10
_LONGEST_WAIT_S = 3600.0  # whatever `Retry-After` says
_PACKED_LINES = {"Content-Type": "text/plain; charset=utf-8", "Content-Encoding": "gzip"}
_FORM = {"Content-Type": "application/x-www-form-urlencoded"}
_CREDENTIALS = "GRIDLOOP_INFLUXDB_TOKEN, or GRIDLOOP_INFLUXDB_USERNAME and _PASSWORD"

_NOT_THE_DATABASE = "check influxdb.url, and that no proxy asks for a login"


class Unavailable(Exception):
    """The server took nothing, but may later. The text says why, and holds no secret."""

    def __init__(self, reason: str, retry_after_s: float = 0.0) -> None:
        super().__init__(reason)
        self.retry_after_s = retry_after_s  # how long the server asks to be left alone


class PointsRefused(Exception):
    """The server will never take some points, as when they are older than it keeps.

    It does not say which, so `points` counts all that were in the requests that it refused.
    """

    def __init__(self, reason: str, points: int) -> None:
        super().__init__(reason)
        self.points = points


class _TooLarge(PointsRefused):
    pass


def pack(lines: bytes) -> bytes:
    return gzip.compress(lines, compresslevel=1)


def _retry_after_s(error: ApiException) -> float:
    headers: Any = error.headers or {}
    with suppress(InvalidHeader, ValueError, OverflowError):
        return min(Retry().parse_retry_after(headers.get("Retry-After", "0")), _LONGEST_WAIT_S)
    return 0.0


def _credential(what: str) -> str:
    return os.environ.get(f"GRIDLOOP_INFLUXDB_{what}", "").strip()


class InfluxClient:
    def __init__(self, settings: InfluxSettings) -> None:
        self._settings, self._api = settings, settings.api
        token, user, password = map(_credential, ("TOKEN", "USERNAME", "PASSWORD"))
        self._secrets = list(filter(None, (token, password)))
        self._most_bytes = sys.maxsize  # of lines in a request; each HTTP 413 halves it
        self._cut_short: tuple[bytes, PointsRefused | None] = (b"", None)
        self._client = InfluxDBClient(
            settings.url or "",
            token=token or (user and f"{user}:{password}"),
            auth_basic=bool(user and not token),
            timeout=TIMEOUT_S * 1000,
            ssl_ca_cert=settings.ca_file and str(settings.ca_file),
        )

    def write(self, lines: bytes) -> None:
        """Write lines with times in microseconds, in as many requests as the server needs.

        Writing them twice changes nothing. After `Unavailable`, the same lines are taken up where
        they stopped, or a server with a quota might never see the end of them.
        """
        done, refusal = self._cut_short if lines.startswith(self._cut_short[0]) else (b"", None)
        start, self._cut_short = len(done), (b"", None)
        while start < len(lines):
            last = lines.rfind(b"\n", start, min(start + self._most_bytes, len(lines)))
            end = last + 1 or lines.find(b"\n", start) + 1 or len(lines)
            try:
                self._request(lines[start:end])
            except Unavailable:
                self._cut_short = (lines[:start], refusal)
                raise
            except PointsRefused as error:
                if isinstance(error, _TooLarge) and error.points > 1:
                    self._most_bytes = (end - start) // 2
                    continue
                refusal = PointsRefused(
                    str(error), error.points + (refusal.points if refusal else 0)
                )
            start = end
        if refusal is not None:
            raise refusal

    def close(self) -> None:
        self._client.close()

    def _request(self, lines: bytes) -> None:
        try:
            self._write(pack(lines))
        except ApiException as error:
            if error.status not in (400, 413, 422):
                raise Unavailable(self._explain(error), _retry_after_s(error)) from None
            kind = _TooLarge if error.status == 413 else PointsRefused
            raise kind(self._explain(error), lines.count(b"\n")) from None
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

    def _write(self, packed: bytes) -> None:
        bucket = self._settings.bucket
        if self._api != "v1":
            try:
                where = {"org": self._settings.org, "bucket": bucket, "precision": "us"}
                self._post_lines("/api/v2/write", where, packed)
                return
            except ApiException as error:
                # From version 2 on, a 404 means that the bucket is missing, not the API.
                headers: Any = error.headers or {}
                version = headers.get("X-Influxdb-Version", "1").lstrip("v")
                if error.status != 404 or self._api == "v2" or not version.startswith("1"):
                    raise
        where = {"db": bucket, "precision": "u"}
        try:
            self._post_lines("/write", where, packed)
        except ApiException as error:
            if error.status != 404 or "database not found" not in str(error.body):
                raise
            name = bucket.replace("\\", "\\\\").replace('"', '\\"')
            self._post("/query", {}, _FORM, post_params=[("q", f'CREATE DATABASE "{name}"')])
            self._post_lines("/write", where, packed)
        self._api = "v1"

    def _post_lines(self, path: str, query: dict[str, str], packed: bytes) -> None:
        if (status := self._post(path, query, _PACKED_LINES, body=packed)) != 204:
            raise Unavailable(f"HTTP {status}, where a database answers 204; {_NOT_THE_DATABASE}")

    def _post(
        self, path: str, query: dict[str, str], headers: dict[str, str], **body: object
    ) -> int:
        # The client's own write API knows only version 2, and batches where failures are unseen.
        _, status, _ = self._client.api_client.call_api(
            path, "POST", query_params=list(query.items()), header_params=dict(headers), **body
        )
        return int(status)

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
        if 300 <= error.status < 400:
            remedy = f"; {_NOT_THE_DATABASE}"
        return f"HTTP {error.status}, {text}{remedy}"
