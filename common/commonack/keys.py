"""Root and device keys, their derivation, and the ciphers they key (docs/protocol.md, "Keys")."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.aead import AESCCM
from cryptography.hazmat.primitives.ciphers.algorithms import AES
from cryptography.hazmat.primitives.ciphers.modes import ECB
from cryptography.hazmat.primitives.cmac import CMAC
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.hmac import HMAC
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand

from commonack.errors import InputError, check_integer
from commonack.ids import MAX_DEVICE, format_device

ROOT_KEY_BYTES = 32
AES_KEY_BYTES = 16
UPLINK_TAG_BYTES = 8
# Prefixes of a token's AES block: one byte for the kind of token, then two of padding.
_ACK_TOKEN, _GAP_TOKEN, _REQUEST_TAG, _NOTICE = b"\0\0\0", b"\1\0\0", b"\2\0\0", b"\3\0\0"
# The block whose encryption under the token key is the downlink key.
_DOWNLINK_KEY = b"\4" + bytes(15)
_DEVICE_LABEL = b"commonack 1 device"
_ECB = ECB()


def _check_length(name: str, key: bytes, length: int) -> None:
    if not isinstance(key, bytes) or len(key) != length:
        raise InputError(f"the {name} key must be {length} bytes")


@dataclass(frozen=True, slots=True)
class DeviceKey:
    """All that one real device holds: its two secrets and the network's group key."""

    device: int
    uplink: bytes = field(repr=False)
    token: bytes = field(repr=False)
    group: bytes = field(repr=False)

    def __post_init__(self) -> None:
        check_integer("device", self.device, 0, MAX_DEVICE)
        _check_length("uplink", self.uplink, AES_KEY_BYTES)
        _check_length("token", self.token, AES_KEY_BYTES)
        _check_length("group", self.group, AES_KEY_BYTES)

    def for_device(self, device: int) -> "DeviceKey":
        """Return this key, as `RootKey.for_device` would. Raises InputError for another device."""
        if device != self.device:
            raise InputError(
                f"this key serves only device 0x{format_device(self.device)}, not "
                f"0x{format_device(device)}; use that device's key, or the root key"
            )
        return self


@dataclass(frozen=True, slots=True)
class RootKey:
    """A network's secret, from which every other key derives."""

    secret: bytes = field(repr=False)
    group: bytes = field(init=False, repr=False)

    def __post_init__(self) -> None:
        _check_length("root", self.secret, ROOT_KEY_BYTES)
        object.__setattr__(self, "group", self._derive(b"commonack 1 group", AES_KEY_BYTES))

    @classmethod
    def generate(cls) -> Self:
        """A fresh key from the operating system."""
        return cls(secrets.token_bytes(ROOT_KEY_BYTES))

    def for_device(self, device: int) -> DeviceKey:
        """One device's keys. Raises InputError unless `device` fits 64 bits."""
        check_integer("device", device, 0, MAX_DEVICE)
        both = self._derive(_DEVICE_LABEL + device.to_bytes(8), 2 * AES_KEY_BYTES)
        return DeviceKey(device, both[:AES_KEY_BYTES], both[AES_KEY_BYTES:], self.group)

    def _derive(self, info: bytes, length: int) -> bytes:
        return HKDFExpand(SHA256(), length, info).derive(self.secret)


class Mac:
    """AES-CMAC under one key."""

    __slots__ = ("_keyed",)

    def __init__(self, key: bytes) -> None:
        self._keyed = CMAC(AES(key))

    def __call__(self, data: bytes) -> bytes:
        mac = self._keyed.copy()
        mac.update(data)
        return mac.finalize()


class DeviceCipher:
    """One device's keys, ready for use on either side of the link."""

    __slots__ = ("_kept", "_token_key", "ccm", "device")
    _kept: Callable[[bytes], bytes] | None

    def __init__(self, key: DeviceKey) -> None:
        self._set_up(key.device, key.uplink, key.token)
        self.keep()

    @classmethod
    def maker(cls, root: RootKey) -> Callable[[int], "DeviceCipher"]:
        """A fast function from a valid identifier to its cipher, for a station with many devices.

        Such a cipher is quick to make but slow at tokens, until `keep` is called.
        """
        keyed = HMAC(root.secret, SHA256())

        def make(device: int) -> DeviceCipher:
            # Both keys are HKDF-Expand's first block, which is the HMAC of its info and a 1.
            mac = keyed.copy()
            mac.update(_DEVICE_LABEL + device.to_bytes(8) + b"\1")
            both = mac.finalize()
            # Bypass `__init__`, whose DeviceKey is slow to build and check.
            cipher = cls.__new__(cls)
            cipher._set_up(device, both[:AES_KEY_BYTES], both[AES_KEY_BYTES:])
            return cipher

        return make

    def keep(self) -> None:
        """Keep an AES context for tokens. It takes a kilobyte, and makes them ten times cheaper."""
        self._kept = self._block_cipher()

    def _set_up(self, device: int, uplink_key: bytes, token_key: bytes) -> None:
        self.device = device
        self.ccm = AESCCM(uplink_key, UPLINK_TAG_BYTES)
        self._token_key = token_key
        self._kept = None

    def _block_cipher(self) -> Callable[[bytes], bytes]:
        # A token's input is always one block, for which AES itself is a pseudorandom function.
        return Cipher(AES(self._token_key), _ECB).encryptor().update

    def token(self, nonce: bytes) -> bytes:
        """The secret that stands for the uplink with this nonce in a hashing scheme."""
        return (self._kept or self._block_cipher())(_ACK_TOKEN + nonce)

    def gap_token(self, nonce: bytes) -> bytes:
        """The token to encode instead if the station lacks a message that the uplink asks about."""
        return (self._kept or self._block_cipher())(_GAP_TOKEN + nonce)

    def notice(self, nonce: bytes) -> bytes:
        """The token that a frame also encodes if a downlink message answers this uplink."""
        return (self._kept or self._block_cipher())(_NOTICE + nonce)

    def downlink_ccm(self) -> AESCCM:
        """The cipher of downlink messages. Few devices need it, so it is not kept."""
        return AESCCM((self._kept or self._block_cipher())(_DOWNLINK_KEY), UPLINK_TAG_BYTES)

    def request_tag(self, cookie: bytes) -> bytes:
        """The tag that authenticates a request for frames by unicast."""
        return (self._kept or self._block_cipher())(_REQUEST_TAG + cookie)[:UPLINK_TAG_BYTES]
