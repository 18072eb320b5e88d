"""Works out what `gridloop console SOURCE` is to show."""

from pathlib import Path

from gridloop_federates.settings import MqttSettings
from gridloop_feeders.base.errors import InputError, problem

_CHOICES = "Give a run's folder, a scenario file, or a broker as mqtt://host:port."


def find_source(source: str, prefix: str | None) -> tuple[MqttSettings | None, Path | None]:
    """Return the broker of a running loop, or else the folder of a record."""
    path = Path(source)
    if "://" in source:
        return _with(MqttSettings(), source, prefix), None
    if path.is_dir():
        return None, path.resolve()
    if not path.is_file():
        raise InputError(problem(source, None, "there is no such file or folder.", _CHOICES))
    from gridloop.scenario.check import parse_scenario
    from gridloop.scenario.members import member_documents
    from gridloop.scenario.read import read_document

    document = read_document(path)
    if "feeders" in document:  # they share one broker and one prefix
        document = next(iter(member_documents(document, path).values()))
    mqtt = parse_scenario(document, path).mqtt
    if mqtt.url is None:
        what = "the scenario names no broker, so its runs start one of their own."
        remedy = "Set mqtt.url, or start the run with `gridloop run --console`."
        raise InputError(problem(path, "mqtt.url", what, remedy))
    return _with(mqtt, mqtt.url, prefix), None


def _with(mqtt: MqttSettings, url: str, prefix: str | None) -> MqttSettings:
    try:
        return MqttSettings(url, prefix or mqtt.prefix, mqtt.ca_file, mqtt.cert_file, mqtt.key_file)
    except ValueError as error:  # the URL is not repeated, as it may hold a password
        raise InputError(problem("gridloop console", None, f"the {error}.", _CHOICES)) from None
