"""CURVE key pairs."""

from typing import Annotated

import zmq
from msgspec import Meta, Struct

from splitrt._errors import InputError

#: 32 bytes in Z85.
Key = Annotated[str, Meta(pattern=r"\A[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}\Z")]


class KeyPair(Struct, frozen=True):
    public: Key
    secret: Key

    def __repr__(self) -> str:
        return f"KeyPair(public={self.public!r})"


def new_key_pair() -> KeyPair:
    if not zmq.has("curve"):
        raise InputError(
            "This pyzmq was built without CURVE. Fix: pip install --force-reinstall --only-binary pyzmq pyzmq"
        )
    public, secret = zmq.curve_keypair()
    return KeyPair(public.decode(), secret.decode())
