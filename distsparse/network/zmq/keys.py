"""CURVE keys on disk, in ZeroMQ's certificate format: NAME.key is public and NAME.key_secret is not."""

import contextlib
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import zmq
from zmq.auth.certs import create_certificates, load_certificate
from zmq.utils import z85

from distsparse.base.errors import InputError
from distsparse.base.files import writing
from distsparse.network.address import Address

COORDINATOR, ANY_SENSOR = "coordinator", "sensor"
_KEY_LENGTH = 40


@dataclass(frozen=True)
class Keys:
    public: bytes
    secret: bytes
    trusted: frozenset[bytes]  # These are the public keys of a server's clients, or of a client's one server.
    folder: Path | None = None  # The keys of further clients may appear in this folder.

    def trusts(self, key: bytes) -> bool:
        if key in self.trusted or self.folder is None or key == self.public:
            return key in self.trusted
        for path in self.folder.glob("*.key"):
            with contextlib.suppress(InputError):  # The file may be half copied.
                if _read(path)[0] == key:
                    return True
        return False


def make_keys(folder: Path, names: Sequence[str]) -> list[str]:
    """Make a pair of keys for each name that has none, and return those names. So sensors can be added later."""
    for name in names:
        if not re.fullmatch(r"\w[\w. -]*", name):
            raise InputError(f"a key's name must be letters, digits, spaces, . _ or -, not {name!r}")
    fresh = [name for name in dict.fromkeys([COORDINATOR, *names]) if not (folder / f"{name}.key").exists()]
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for name in fresh:
            os.close(os.open(folder / f"{name}.key_secret", os.O_CREAT | os.O_WRONLY, 0o600))
            create_certificates(folder, name)
    return fresh


def coordinator_keys(folder: Path, is_open: bool = False) -> Keys:
    """Read the coordinator's keys. An open run also trusts the keys that are put into the folder later."""
    pair = _pair(folder / f"{COORDINATOR}.key_secret")
    sensors = frozenset(_read(path)[0] for path in folder.glob("*.key")) - {pair[0]}
    if not sensors:
        raise InputError(f"{folder} has no sensor's public key; make some with distsparse keygen --out {folder}")
    return Keys(*pair, sensors, folder if is_open else None)


def sensor_keys(folder: Path, name: str) -> Keys:
    own = folder / f"{name}.key_secret"
    shared = folder / f"{ANY_SENSOR}.key_secret"
    pair = _pair(shared if shared.exists() and not own.exists() else own)
    return Keys(*pair, frozenset([_read(folder / f"{COORDINATOR}.key")[0]]))


def check_protected(address: Address, flag: str, has_keys: bool, insecure: bool) -> None:
    if not (has_keys or insecure or address.is_loopback):
        raise InputError(
            f"{flag} {address} is not on loopback, so anyone who reaches it could read or change the run; "
            "make keys with distsparse keygen and pass --keys DIR, or pass --insecure"
        )


def _pair(path: Path) -> tuple[bytes, bytes]:
    public, secret = _read(path)
    if secret is None or zmq.curve_public(secret) != public:
        raise InputError(f"{path} holds no secret key that fits its public one; copy it again")
    return public, secret


def _read(path: Path) -> tuple[bytes, bytes | None]:
    try:
        path.open("rb").close()
        public, secret = load_certificate(path)
        for key in filter(None, (public, secret)):
            if len(key) != _KEY_LENGTH or z85.encode(z85.decode(key)) != key:
                raise ValueError(key)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; distsparse keygen makes keys") from None
    except Exception:  # The parser and the decoder have an error for each kind of damage.
        raise InputError(f"{path} is not a CURVE key; copy it again, or make one with distsparse keygen") from None
    return public, secret
