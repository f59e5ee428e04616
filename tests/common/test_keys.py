import json

import pytest

from commonack import InputError, RootKey, load_key, save_key
from tests.support import KEY, OTHER_KEY


def test_every_derived_key_is_distinct():
    keys = [root.for_device(device) for root in (KEY, OTHER_KEY) for device in (0, 1, 2**32)]
    secrets = [secret for key in keys for secret in (key.uplink, key.token)]
    assert len({*secrets, KEY.group, OTHER_KEY.group}) == 14
    assert RootKey.generate() != RootKey.generate()


def test_no_secret_shows_in_a_repr():
    assert repr(KEY) == "RootKey()"
    assert repr(KEY.for_device(7)) == "DeviceKey(device=7)"


def test_a_devices_key_serves_no_other_device():
    with pytest.raises(InputError, match="serves only device 0x00000007"):
        KEY.for_device(7).for_device(8)


@pytest.mark.parametrize("key", [KEY, KEY.for_device(7), KEY.for_device(2**64 - 1)])
def test_a_key_file_is_private_and_reads_back(tmp_path, key):
    path = tmp_path / "a.key"
    save_key(key, path)
    assert load_key(path) == key
    assert path.stat().st_mode & 0o777 == 0o600
    assert list(tmp_path.iterdir()) == [path]


def test_a_key_is_never_overwritten(key_file):
    with pytest.raises(InputError, match="already exists"):
        save_key(OTHER_KEY, key_file)
    assert load_key(key_file) == KEY


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_version_1_key_file_opens(tmp_path, encoding):
    content = {"commonack": "root-key", "version": 1, "root_key": bytes(range(32)).hex()}
    (tmp_path / "a.key").write_text(json.dumps(content) + "\r\n", encoding)
    assert load_key(tmp_path / "a.key") == KEY


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not a key file"),
        ("[]", "not a key file"),
        ('{"commonack": "root-key", "version": 2}', "version 2"),
        ('{"commonack": "root-key", "version": 1, "root_key": "00"}', "32 bytes"),
        ('{"commonack": "root-key", "version": 1, "root_key": "zz"}', "hexadecimal"),
        ('{"commonack": "device-key", "version": 1}', "device"),
    ],
)
def test_a_bad_key_file_is_explained(tmp_path, text, cause):
    (tmp_path / "a.key").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_key(tmp_path / "a.key")
