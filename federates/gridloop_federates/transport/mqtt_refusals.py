"""What a broker will not do for us, and which of its settings to change. They are Mosquitto's."""

from collections.abc import Sequence

from paho.mqtt.reasoncodes import ReasonCode

from gridloop_federates.transport.mqtt_connection import BrokerLimits, Message

_ACCESS = "Allow it in the broker's access list (acl_file), or check mqtt.prefix and the login."


def of_limits(limits: BrokerLimits, message: Message) -> str | None:
    if message.packet_bytes > limits.packet_bytes:
        return (
            f"takes packets of at most {limits.packet_bytes:,} bytes, and {message.topic} needs "
            f"{message.packet_bytes:,}.\nRaise the broker's max_packet_size."
        )
    if message.retain and not limits.retains:
        return (
            f"keeps no retained messages, and {message.topic} is one.\n"
            "Set the broker's retain_available to true."
        )
    return None


def of_subscriptions(
    wanted: Sequence[tuple[str, int]], granted: Sequence[ReasonCode | int]
) -> str | None:
    for (topic, qos), answer in zip(wanted, granted, strict=False):
        code = answer.value if isinstance(answer, ReasonCode) else answer
        if code > 2:  # up to 2, it is the QoS granted
            return f"refuses a subscription to {topic} ({answer}).\n{_ACCESS}"
        if code < qos:
            return (
                f"grants only QoS {code} on {topic}, so messages there could be lost.\n"
                "Set the broker's max_qos to 1 or more."
            )
    return None


def of_denial(message: Message, reason: str) -> str:
    if reason == "Not authorized":
        return f"refuses messages on {message.topic} ({reason}).\n{_ACCESS}"
    return f"refuses {_described(message)} ({reason}).\n{_suspects(message)}"


def of_closing(message: Message) -> str:
    return (
        f"closes the connection each time it is sent {_described(message)}.\n{_suspects(message)}"
    )


def _described(message: Message) -> str:
    kind = "retained message" if message.retain else "message"
    return f"a {kind} of {message.packet_bytes:,} bytes on {message.topic}"


def _suspects(message: Message) -> str:
    retaining = "retain_available, " if message.retain else ""
    return f"Check the broker's max_packet_size, message_size_limit, {retaining}and access list."
