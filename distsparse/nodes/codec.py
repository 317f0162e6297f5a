"""Messages as bytes. msgpack packs and unpacks them, and msgspec checks their types."""

from typing import Any

import msgpack
import msgspec

from distsparse.network.topology import LocalTopology
from distsparse.nodes.messages import (
    PROTOCOL,
    Ballot,
    FromCoordinator,
    FromSensor,
    Join,
    MalformedError,
    Message,
)

# Unpacking builds every object before its type is checked, which can take far more memory than the bytes do. So a peer
# that has not been admitted, and may only send a Join, is held to this length.
LONGEST_FROM_STRANGER = 1 << 14
# msgpack has a type for bytes. Keys travel as text, since by default it takes no others from an untrusted peer.
_NATIVE: dict[str, Any] = {"builtin_types": (bytes,), "str_keys": True}
_UNREADABLE = (msgspec.MsgspecError, msgpack.UnpackException, ValueError, RecursionError, OverflowError, MemoryError)


def encode(message: Message) -> bytes:
    packed: bytes = msgpack.packb(msgspec.to_builtins(message, **_NATIVE))
    return packed


def from_sensor(data: bytes) -> FromSensor:
    """Raise MalformedError unless this is a sensor's message, or a Join of another protocol version."""
    content = _unpacked(data)
    try:
        message: FromSensor = _checked(content, FromSensor)
    except MalformedError:
        protocol = content.get("protocol") if isinstance(content, dict) and content.get("type") == "Join" else None
        if type(protocol) is not int or protocol == PROTOCOL:
            raise
        return Join(protocol, "", "", 0, "")  # This is enough to turn it away with the reason.
    return message


def from_coordinator(data: bytes) -> FromCoordinator:
    """Raise MalformedError unless this is a coordinator's message."""
    message: FromCoordinator = _checked(_unpacked(data), FromCoordinator)
    return message


def for_log(message: Message) -> str:
    """Return the message's kind and its small fields. This leaves out all others, among them keys and rows."""
    fields = msgspec.structs.asdict(message).items()
    shown = (f"{name}={value!r}" for name, value in fields if isinstance(value, int | str | Ballot | LocalTopology))
    return f"{type(message).__name__}({', '.join(shown)})"


def _unpacked(data: bytes) -> Any:
    try:
        return msgpack.unpackb(data, max_ext_len=0, ext_hook=_refuse_extension)
    except _UNREADABLE as error:
        raise MalformedError(str(error) or "it is not msgpack") from None


def _refuse_extension(code: int, data: bytes) -> None:
    raise ValueError("no message has an extension type")


def _checked(content: Any, kind: Any) -> Any:
    try:
        return msgspec.convert(content, kind, **_NATIVE)
    except _UNREADABLE as error:
        raise MalformedError(str(error)) from None
