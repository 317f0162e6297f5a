"""CURVE keys on disk, in ZeroMQ's certificate format: NAME.key is public and NAME.key_secret is not."""

import os
import re
from collections.abc import Container, Sequence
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
    trusted: Container[bytes] = frozenset()  # A server admits the clients with these public keys.
    server: bytes = b""  # A client expects its server to have this public key.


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


def sensor_keys(folder: Path, name: str) -> Keys:
    own = folder / f"{name}.key_secret"
    shared = folder / f"{ANY_SENSOR}.key_secret"
    pair = read_pair(shared if os.path.lexists(shared) and not os.path.lexists(own) else own)
    return Keys(*pair, server=read_key(folder / f"{COORDINATOR}.key")[0])


def check_protected(address: Address, flag: str, has_keys: bool, insecure: bool) -> None:
    if not (has_keys or insecure or address.is_loopback):
        raise InputError(
            f"{flag} {address} is not on loopback, so anyone who reaches it could read or change the run; "
            "make keys with distsparse keygen and pass --keys DIR, or pass --insecure"
        )


def read_pair(path: Path) -> tuple[bytes, bytes]:
    """Return the public and the secret key in a .key_secret file."""
    public, secret = read_key(path)
    if secret is None or zmq.curve_public(secret) != public:
        raise InputError(f"{path} holds no secret key that fits its public one; copy it again")
    return public, secret


def read_key(path: Path) -> tuple[bytes, bytes | None]:
    """Return the public key in a file, and its secret key if it has one."""
    try:
        path.open("rb").close()
        public, secret = load_certificate(path)
        for key in filter(None, (public, secret)):
            if len(key) != _KEY_LENGTH or z85.encode(z85.decode(key)) != key:
                raise ValueError(key)
    except PermissionError as error:
        cure = "give the keys and their folder to the user who runs distsparse, with chown"
        raise InputError(f"{path}: {error.strerror}; {cure}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; distsparse keygen makes keys") from None
    except Exception:  # The parser and the decoder have an error for each kind of damage.
        raise InputError(f"{path} is not a CURVE key; copy it again, or make one with distsparse keygen") from None
    return public, secret
