"""Key files: versioned JSON that only its owner can read."""

import logging
import os
import re
import stat
from pathlib import Path

import msgspec

from commonack.errors import InputError
from commonack.files.textfile import read_text
from commonack.ids import format_device
from commonack.keys import DeviceKey, RootKey

VERSION = 1
C_HEADER_VERSION = 1
_C_HEADER = """\
/* One device's keys, from `commonack keys device`. Keep this file out of version control. */
#define COMMONACK_KEYS_VERSION {version}
#define COMMONACK_DEVICE_ID 0x{device}ull
/* The initialiser of a uint8_t[3][16], which a commonack_key indexes. */
#define COMMONACK_DEVICE_KEYS {{ \\
{keys}}}
"""
# Matches a key given in place of a path: a key file's JSON, or a bare secret in hex or base64.
_LIKE_A_KEY = re.compile(r"[{}]|_key\W*:|(^|/)\s*(0x)?[0-9a-fA-F]{32,}\s*$|[A-Za-z0-9+/]{43}=")

_logger = logging.getLogger("commonack")


class _Envelope(msgspec.Struct):
    commonack: str
    version: int


class _RootFile(_Envelope):
    root_key: str


class _DeviceFile(_Envelope):
    device: str
    uplink_key: str
    token_key: str
    group_key: str


def format_key(key: RootKey | DeviceKey) -> str:
    """The text of a key file."""
    content: _Envelope
    if isinstance(key, RootKey):
        content = _RootFile("root-key", VERSION, key.secret.hex())
    else:
        secrets = key.uplink.hex(), key.token.hex(), key.group.hex()
        content = _DeviceFile("device-key", VERSION, format_device(key.device), *secrets)
    return msgspec.json.format(msgspec.json.encode(content)).decode() + "\n"


def format_c_header(key: DeviceKey) -> str:
    """A device's keys as a C header, in the order of `commonack_key`."""
    rows = (", ".join(f"{byte:#04x}" for byte in one) for one in (key.uplink, key.token, key.group))
    return _C_HEADER.format(
        version=C_HEADER_VERSION,
        device=format_device(key.device),
        keys="".join(f"    {{{row}}}, \\\n" for row in rows),
    )


def save_key(key: RootKey | DeviceKey, path: str | os.PathLike[str]) -> None:
    """Write a new key file. Raises InputError rather than replace a file."""
    save_secret(format_key(key), path)


def save_secret(text: str, path: str | os.PathLike[str]) -> None:
    """Write a new file that only its owner can read. Raises InputError rather than replace one."""
    # Write a temporary file and hard-link it into place, so that no process reads half a key.
    draft = Path(f"{path}.{os.urandom(4).hex()}.key")
    try:
        if os.path.lexists(path):
            raise FileExistsError
        _create(draft, text)
        try:
            os.link(draft, path)
        except OSError:
            # Either `path` exists by now, or this file system has no hard links.
            _create(Path(path), text)
        finally:
            draft.unlink()
    except FileExistsError:
        raise InputError(f"{path} already exists, and a key is never overwritten") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _create(path: Path, text: str) -> None:
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        try:
            file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
        except OSError:
            path.unlink()
            raise


def load_key(path: str | os.PathLike[str]) -> RootKey | DeviceKey:
    """Read a root key or a device's key. Raises InputError if the file is neither."""
    if _LIKE_A_KEY.search(os.fspath(path)) and not os.path.lexists(path):
        raise InputError(
            "there is no such key file, and its name looks like a key, so it is not shown; save "
            "the key in a file, and give that file's path"
        )
    key = _parse(read_text(path), path)
    # A group-readable key gets no warning, since that is how a service is usually given a secret.
    file = Path(path)
    if os.name == "posix" and file.is_file() and file.stat().st_mode & stat.S_IROTH:
        _logger.warning("every user of this machine can read the key %s; chmod 600 it", file)
    return key


def _parse(text: str, path: object) -> RootKey | DeviceKey:
    try:
        envelope = msgspec.json.decode(text, type=_Envelope)
        if envelope.version != VERSION:
            raise ValueError(f"its format is version {envelope.version}; upgrade commonack")
        if envelope.commonack == "root-key":
            return RootKey(bytes.fromhex(msgspec.json.decode(text, type=_RootFile).root_key))
        file = msgspec.json.decode(text, type=_DeviceFile)
        secrets = map(bytes.fromhex, (file.uplink_key, file.token_key, file.group_key))
        return DeviceKey(int(file.device, 16), *secrets)
    except (ValueError, RecursionError, msgspec.DecodeError) as error:
        raise InputError(f"{path} is not a key file from `commonack keys`: {error}") from None
