"""The console over HTTPS, with certificates from OpenSSL."""

import re
import ssl
import subprocess
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from urllib.parse import urlsplit

import pytest
from starlette.datastructures import Headers

from gridloop.console.access import Access
from gridloop.console.tls import KEY_PASSWORD_VARIABLE, checked_certificate
from support.console import bearer, chromium
from support.loop import LIVE, Running, command, lab, sets
from support.scenarios import refusal
from support.servers import wait_until

PASSWORD = "opens-the-key"


@pytest.fixture(scope="module")
def pem(tmp_path_factory, program):
    folder = tmp_path_factory.mktemp("pem")
    for name, lock in (("own", ["-passout", "stdin"]), ("other", ["-noenc"])):
        words = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=console -addext"
        words += f" subjectAltName=IP:127.0.0.1 -keyout {name}.key -out {name}.crt"
        words = [program("openssl"), *words.split(), *lock]
        subprocess.run(words, cwd=folder, input=PASSWORD.encode(), check=True, capture_output=True)
    return folder


def test_a_run_is_watched_and_commanded_over_tls_only(tmp_path, pem, program, monkeypatch):
    monkeypatch.setenv(KEY_PASSWORD_VARIABLE, PASSWORD)
    tls = ("--console", "--tls-cert", pem / "own.crt", "--tls-key", pem / "own.key")
    keys = LIVE | {"control.loads": "uncontrolled"}
    with Running("run", lab(tmp_path), *sets(keys), *tls, out=tmp_path / "run") as running:
        running.advance(1)
        url = wait_until(lambda: re.search(r"Console: (https://\S+)", running.output))[1]

        def status(connection):
            try:
                connection.request("GET", "/api/now", headers={"Authorization": bearer(url)})
                return connection.getresponse().status
            finally:
                connection.close()

        def trusting(name):
            context = ssl.create_default_context(cafile=pem / name)
            return HTTPSConnection(urlsplit(url).netloc, context=context, timeout=60)

        assert status(trusting("own.crt")) == 200
        with pytest.raises(ssl.SSLCertVerificationError):
            status(trusting("other.crt"))
        with pytest.raises((HTTPException, ConnectionError)):
            status(HTTPConnection(urlsplit(url).netloc, timeout=60))
        with chromium(program) as browser:
            page = browser.new_page(ignore_https_errors=True)  # it does not know our authority
            page.goto(url)
            page.get_by_role("button", name="Safe state").click(timeout=60_000)
            assert running.wait_for_event("command").data["command"]["action"] == "safe_state"
        assert "Traceback" not in running.output and PASSWORD not in running.output


def test_a_certificate_that_cannot_serve_is_named_before_the_run(tmp_path, pem, monkeypatch):
    for chain, key, words in (
        ("absent.crt", "other.key", "absent.crt: this cannot be read"),
        ("other.crt", "absent.key", "absent.key: this cannot be read"),
        ("other.key", "other.crt", "other.key: this holds no certificate"),
        ("other.crt", None, "other.crt: this holds no private key"),
        ("own.crt", "other.key", "other.key: this is not the key of"),
        ("own.crt", "own.key", KEY_PASSWORD_VARIABLE),
        (None, "own.key", "--tls-cert"),
    ):
        assert words in refusal(checked_certificate, chain and pem / chain, key and pem / key)
    both = tmp_path / "both.pem"
    both.write_text((pem / "other.key").read_text() + (pem / "other.crt").read_text())
    assert checked_certificate(both, None).chain_file == both
    done = command("run", lab(tmp_path), "-o", tmp_path / "run", "--tls-cert", both)
    assert done.returncode == 2 and "Add --console" in done.stderr


def test_beyond_loopback_tls_takes_any_name_but_still_needs_the_token(pem):
    access = Access("0.0.0.0", "secret", checked_certificate(pem / "other.crt", pem / "other.key"))
    named = {"host": "console.example.org:8443"}
    assert access.refusal("GET", "/api/now", Headers(named))[0] == 401
    named["authorization"] = "Bearer secret"
    assert access.refusal("GET", "/api/now", Headers(named)) is None
