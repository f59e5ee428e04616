import pytest

from commonack import InputError
from commonack_basestation.deny_list import read_denied

EUI = 0x70B3D57ED0001A2B


@pytest.mark.parametrize(
    ("text", "devices"),
    [
        ("", set()),
        ("# nobody yet\n\n", set()),
        ("version 1\n42\r\n0X2B  # stolen in May\r0000002c\n00000045", {42, 43, 44, 0x45}),
        ("70b3d57ed0001a2b\n70:B3:D5:7E:D0:00:1A:2C\n123456789", {EUI, EUI + 1, 123456789}),
        ("Stolen\nSince;Device\n2026-05-01;0x2a\n;\n# found;\n2026-06-01;43\n", {42, 43}),
        ("Date,2026-05-01\nwhy,device\nlost,42\n# more\ndevice,why\n43,lost\n", {42, 43}),
        pytest.param("x" * 200_000 + "\ndevice,why\n42,lost", {42}, id="long title"),
        ('"device"\n"0000002a"\n', {42}),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_list_is_read_as_people_write_it(tmp_path, text, devices, encoding):
    (tmp_path / "deny").write_bytes(text.encode(encoding))
    assert read_denied(tmp_path / "deny") == devices


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("42\n2a\n", "line 2: '2a' is not a device identifier"),
        ("42, 43\n", "line 1: '42, 43' is not a device identifier"),
        ("26011234\n", "write 0x26011234 if it is as commonack prints it, or else 0x18ce662"),
        ("0x1" + "0" * 16, "longer than 64 bits"),
        ("42\ndevice\n43\n", "line 1: a device comes before the header"),
        ("2a\ndevice\n43\n", "line 1: a device comes before the header"),
        ("42,lost\n43,lost\ndevice,why\n", "line 1: a device comes before the header"),
        ("May;70:B3:D5:7E:D0:00:1A:2B\nWhen;Device\nJune;7\n", "line 1: a device comes before"),
        ("device,why\n,lost\n", "line 2: '' is not a device identifier"),
        ("version = 2\n42\n", "version 2 list; upgrade"),
    ],
)
def test_a_doubtful_line_is_refused(tmp_path, text, cause):
    (tmp_path / "deny").write_text(text)
    with pytest.raises(InputError, match=f"^deny: .*{cause}"):
        read_denied(tmp_path / "deny")
