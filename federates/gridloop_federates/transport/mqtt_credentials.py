"""Logins for MQTT: the user's come from the environment, and a run's own by pipe."""

import os
import secrets
from dataclasses import dataclass, field
from typing import Any

import msgspec

from gridloop_federates.settings import MqttSettings

_ROLES = ("feeder", "controller", "console")


@dataclass(frozen=True)
class Login:
    username: str | None
    password: str | None = field(repr=False)


class _WithLogin(MqttSettings, frozen=True):
    """Not a table of the scenario, so the login can be neither set nor recorded."""

    login: Login = Login(None, None)


def new_login() -> Login:
    return Login("gridloop", secrets.token_urlsafe(24))


def with_login(settings: MqttSettings, login: Login) -> MqttSettings:
    fields: dict[str, Any] = msgspec.structs.asdict(settings) | {"login": login}
    return _WithLogin(**fields)


def login_of(settings: MqttSettings, role: str) -> Login:
    return settings.login if isinstance(settings, _WithLogin) else _from_environment(role)


def users_logins() -> list[Login]:
    """Return the logins in the environment that have both a name and a password."""
    logins = dict.fromkeys(map(_from_environment, (*_ROLES, "")))
    return [login for login in logins if login.username and login.password]


def _from_environment(role: str) -> Login:
    def value(what: str) -> str | None:
        for_role = os.environ.get(f"GRIDLOOP_MQTT_{role.upper()}_{what}")
        return for_role or os.environ.get(f"GRIDLOOP_MQTT_{what}")

    return Login(username=value("USERNAME"), password=value("PASSWORD"))
