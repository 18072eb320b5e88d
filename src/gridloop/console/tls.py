"""The console's certificate, for HTTPS."""

import os
import ssl
from dataclasses import dataclass
from pathlib import Path

from gridloop_feeders.base.errors import InputError, problem

KEY_PASSWORD_VARIABLE = "GRIDLOOP_CONSOLE_KEY_PASSWORD"


@dataclass(frozen=True)
class Certificate:
    chain_file: Path
    key_file: Path | None  # None if the key is in the chain's file

    def context(self) -> ssl.SSLContext:
        """Return a server's context, which speaks TLS 1.2 and later."""
        for file in filter(None, (self.chain_file, self.key_file)):
            try:
                file.open("rb").close()
            except OSError as error:
                what = f"this cannot be read ({error.strerror})."
                remedy = "Give PEM files in --tls-cert and --tls-key."
                raise InputError(problem(file, None, what, remedy)) from None
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        password = os.environ.get(KEY_PASSWORD_VARIABLE, "")  # with None, OpenSSL would prompt
        try:
            context.load_cert_chain(self.chain_file, self.key_file, password)
        except (ssl.SSLError, ValueError) as error:
            raise InputError(self._fault(getattr(error, "reason", None))) from None
        return context

    def _fault(self, reason: str | None) -> str:
        key_file = self.key_file or self.chain_file
        key = key_file.read_bytes()
        if b"BEGIN CERTIFICATE" not in self.chain_file.read_bytes():
            remedy = "Give --tls-cert a PEM file: the certificate, then any intermediate ones."
            return problem(self.chain_file, None, "this holds no certificate.", remedy)
        if b"PRIVATE KEY" not in key:
            remedy = "Give --tls-key the certificate's key, as a PEM file."
            return problem(key_file, None, "this holds no private key.", remedy)
        if reason in ("KEY_VALUES_MISMATCH", "KEY_TYPE_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            what = f"this is not the key of {self.chain_file}."
            return problem(key_file, None, what, "Give the key that the certificate was made for.")
        if b"ENCRYPTED" in key:
            remedy = f"Put its password in {KEY_PASSWORD_VARIABLE}."
            return problem(key_file, None, "this key is locked, and cannot be opened.", remedy)
        what = f"OpenSSL cannot use this certificate or its key ({reason or 'damaged'})."
        return problem(self.chain_file, None, what, "Make them anew.")


def checked_certificate(chain_file: Path | None, key_file: Path | None) -> Certificate | None:
    """Return what `--tls-cert` and `--tls-key` name, once it is known to be usable."""
    if chain_file is None:
        if key_file is not None:
            raise InputError("--tls-key needs a certificate.\nGive it with --tls-cert.")
        return None
    certificate = Certificate(chain_file, key_file)
    certificate.context()
    return certificate
