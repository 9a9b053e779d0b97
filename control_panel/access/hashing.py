"""How secrets are stored: a slow hash for a password, and a digest for a random token."""

import hashlib
import hmac
import secrets
import threading
from functools import cache

from argon2 import PasswordHasher
from argon2.exceptions import VerificationError

_hasher = PasswordHasher(parallelism=1)
# A hash takes 64 MB and a whole core, which the hub may be sharing, so only one runs at a time.
_hashing = threading.Lock()


def hash_password(password: str) -> str:
    with _hashing:
        return _hasher.hash(_bytes(password))


def password_matches(password_hash: str | None, password: str) -> bool:
    """Check a password. An unknown user takes as long, so the time does not reveal who exists."""
    try:
        with _hashing:
            _hasher.verify(password_hash or _decoy_hash(), _bytes(password))
    except VerificationError:
        return False
    return password_hash is not None


def digest(secret: str) -> str:
    return hashlib.sha256(_bytes(secret)).hexdigest()


def keyed_digest(key: str, secret: str) -> str:
    return hmac.new(_bytes(key), _bytes(secret), "sha256").hexdigest()


@cache
def _decoy_hash() -> str:
    return _hasher.hash(secrets.token_bytes(16))


def _bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")
