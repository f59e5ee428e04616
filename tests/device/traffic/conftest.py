import pytest

from commonack_device.traffic.traffic_file import read_traffic


@pytest.fixture
def read(tmp_path):
    """Reads a file of traffic that has this content."""

    def read(content, *options, **named):
        (tmp_path / "t").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_traffic(tmp_path / "t", *options, **named)

    return read
