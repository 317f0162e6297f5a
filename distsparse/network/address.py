"""Addresses as users write them, and whether they stay on this machine."""

import contextlib
import ipaddress
import re
import socket
from dataclasses import dataclass

from distsparse.base.errors import InputError

LOOPBACK, EVERYWHERE = "127.0.0.1", "0.0.0.0"
_FORM = re.compile(r"(?:tcp://)?(?:(?:\[([\w:.%]+)\]|([\w.*-]*)):)?(\d{1,5}|\*)", re.ASCII)


@dataclass(frozen=True)
class Address:
    host: str
    port: int  # 0 stands for any free port.

    @classmethod
    def parse(cls, text: str, flag: str) -> "Address":
        """Read ``[tcp://][HOST:]PORT``. An address without a host is on loopback."""
        match = _FORM.fullmatch(text.strip())
        if match is None or (port := int(match[3].replace("*", "0"))) > 65535:
            raise InputError(f"{flag} must be HOST:PORT or PORT, such as tcp://127.0.0.1:5555, not {text!r}")
        host = match[1] or match[2] or LOOPBACK
        return cls({"*": EVERYWHERE, "localhost": LOOPBACK}.get(host, host), port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port or '*'}" if self.is_ipv6 else f"{self.host}:{self.port or '*'}"

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @property
    def is_everywhere(self) -> bool:
        return self.host in (EVERYWHERE, "::")

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.resolved().host).is_loopback
        except OSError:
            return False

    @property
    def is_name_for_loopback(self) -> bool:
        """Return whether the host is a name that leads to loopback here, while other hosts know it by another address.

        Debian maps a host's own name to 127.0.1.1 in this way.
        """
        return self.is_loopback and self.resolved().host != self.host and not self.is_ipv6

    def resolved(self) -> "Address":
        """Return the address with a numeric host, in IPv4 if the name has such an address.

        Raise OSError if the name cannot be resolved.
        """
        try:
            found = socket.getaddrinfo(self.host, None, type=socket.SOCK_STREAM)
        except UnicodeError:
            raise OSError(0, "this is not a host name") from None
        return Address(str(min(found, key=lambda entry: entry[0] != socket.AF_INET)[4][0]), self.port)

    def own_side(self) -> "Address":
        """Return an address with any free port, on the interface through which this machine reaches this address."""
        with socket.socket(self.family, socket.SOCK_DGRAM) as probe:
            try:
                probe.connect((self.host, self.port))  # This only looks up the route, and sends nothing.
            except OSError as error:
                raise InputError(
                    f"cannot tell which interface leads to {self} ({error.strerror}); pass --listen"
                ) from None
            return Address(probe.getsockname()[0], 0)

    @property
    def family(self) -> socket.AddressFamily:
        """Return the family of socket that this address needs.

        It is IPv4 for a name that cannot be resolved just now.
        """
        with contextlib.suppress(OSError):
            return socket.AF_INET6 if self.is_ipv6 or self.resolved().is_ipv6 else socket.AF_INET
        return socket.AF_INET
