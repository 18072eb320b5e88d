"""The embedded broker's check of a login, as a plugin that amqtt loads by name."""

import hmac
from dataclasses import dataclass, field

from amqtt.plugins.base import BaseAuthPlugin
from amqtt.session import Session


class KnownLogins(BaseAuthPlugin):
    @dataclass
    class Config:
        logins: list[tuple[str, str]] = field(default_factory=list, repr=False)

    async def authenticate(self, *, session: Session) -> bool:
        given = (session.password or "").encode()
        return any(
            name == session.username and hmac.compare_digest(password.encode(), given)
            for name, password in self.config.logins
        )
