"""A topic on an MQTT broker as users write it, and a client for that broker."""

import os
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from distsparse.base.errors import InputError

if TYPE_CHECKING:
    from paho.mqtt.client import Client
    from paho.mqtt.reasoncodes import ReasonCode

PASSWORD = "DISTSPARSE_MQTT_PASSWORD"
KEEP_ALIVE = 20  # seconds; a silent broker is given up after twice this
# URLs are parsed with this pattern, because a URL parser would take the wildcard # for the start of a fragment.
_FORM = re.compile(r"(mqtts?)://(?:([^/]*)@)?(?:\[([\w:.%]+)\]|([\w.-]+))(?::(\d{1,5}))?/(.+)", re.IGNORECASE)


@dataclass(frozen=True)
class Topic:
    url: str
    host: str
    port: int
    name: str
    user: str | None
    uses_tls: bool

    @classmethod
    def parse(cls, url: str, wildcards: bool = True) -> "Topic":
        """Read a topic's URL, or raise InputError. The message does not repeat a URL that may hold a password."""
        match = _FORM.fullmatch(url)
        if match is None or not 0 < int(match[5] or 1) < 65536 or not url.isprintable():
            raise InputError("an MQTT address must be mqtt://[USER@]HOST[:PORT]/TOPIC, or the same with mqtts")
        scheme, user, ipv6, host, port, name = match.groups()
        if ":" in (user or ""):
            raise InputError(f"a password in an MQTT address would show in the list of processes; put it in {PASSWORD}")
        levels = name.split("/")
        if not wildcards and re.search("[+#]", name):
            raise InputError(f"{url}: a topic to publish to cannot have the wildcards + and #")
        if "#" in levels[:-1] or any(len(level) > 1 and re.search("[+#]", level) for level in levels):
            raise InputError(f"{url}: a wildcard must be a whole level of the topic, and # the last")
        uses_tls = scheme.lower() == "mqtts"
        return cls(url, ipv6 or host, int(port or (8883 if uses_tls else 1883)), name, user and unquote(user), uses_tls)

    def client(self, authority: str | None, **options: Any) -> "Client":
        """Return a client that is not yet connected.

        ``authority`` is a file of certificates to trust in place of the system's.
        """
        try:
            from paho.mqtt.client import Client
            from paho.mqtt.enums import CallbackAPIVersion
        except ImportError:
            raise InputError(f'{self.url}: MQTT needs paho-mqtt; pip install ".[mqtt]"') from None
        client = Client(CallbackAPIVersion.VERSION2, **options)
        if self.user:
            client.username_pw_set(self.user, os.environ.get(PASSWORD) or None)
        if self.uses_tls:
            import ssl

            try:
                client.tls_set_context(ssl.create_default_context(cafile=authority))
            except OSError as error:
                cause = "it holds no certificate in PEM form" if isinstance(error, ssl.SSLError) else error.strerror
                raise InputError(f"--mqtt-ca {authority}: {cause}") from None
        return client

    def refusal(self, reason: "ReasonCode") -> InputError:
        cure = f"check the user, and the password in {PASSWORD}" if self.user else "it may need mqtt://USER@HOST/TOPIC"
        return InputError(f"{self.url}: the broker refused the connection ({str(reason).lower()}); {cure}")

    def untrusted(self, error: OSError) -> InputError | None:
        """Return the error to show if a connection failed over an untrusted certificate, or else None."""
        if (cause := getattr(error, "verify_message", None)) is None:
            return None
        return InputError(
            f"{self.url}: the broker's certificate is not trusted ({cause.rstrip('.')}); use the host name that it "
            "was made for, and give a private authority's certificate to --mqtt-ca"
        )


def why_unreachable(error: OSError | None) -> str:
    """Say why a connection has failed. ``error`` is None if the connection was closed without an answer."""
    if error is None:
        return "it closes the connection, as one does that wants mqtts"
    return (error.strerror or str(error) or type(error).__name__).lower()
