"""Opening serial ports, with a pseudo-terminal as the port."""

import array
import errno
import fcntl
import os
import sys
import termios

import pytest
import serial

from commonack import InputError
from commonack_relay.serial.node import open_serial_port

INPUT_FLAGS, CONTROL_FLAGS = 0, 2
# Linux's request for a port's settings with any speed, and where in them the output speed is.
TCGETS2, OUTPUT_SPEED = 0x802C542A, 10


@pytest.fixture
def port():
    master, port = os.openpty()
    yield port
    os.close(master)
    os.close(port)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux's pseudo-terminals take any speed")
def test_a_speed_that_termios_has_no_name_for_is_set(port):
    with open_serial_port(os.ttyname(port), 250_000):
        fcntl.ioctl(port, TCGETS2, settings := array.array("i", [0] * 64))
    assert settings[OUTPUT_SPEED] == 250_000


def test_settings_that_another_program_left_are_reset(port):
    settings = termios.tcgetattr(port)
    settings[INPUT_FLAGS] |= (stale := termios.INLCR | termios.IXOFF | termios.IXON)
    settings[CONTROL_FLAGS] |= termios.CSTOPB | termios.CRTSCTS
    termios.tcsetattr(port, termios.TCSANOW, settings)
    assert termios.tcgetattr(port)[CONTROL_FLAGS] & termios.CSTOPB
    with open_serial_port(os.ttyname(port), 115_200):
        settings = termios.tcgetattr(port)
    assert not settings[INPUT_FLAGS] & stale
    assert not settings[CONTROL_FLAGS] & (termios.CSTOPB | termios.CRTSCTS)


def test_a_locked_port_is_in_use_and_keeps_its_settings_until_it_is_free(port):
    name = os.ttyname(port)
    with serial.Serial(name, 9600, exclusive=True):
        with pytest.raises(InputError, match=f"cannot open {name}: it is in use by another"):
            open_serial_port(name, 115_200)
        assert termios.tcgetattr(port)[5] == termios.B9600
    with open_serial_port(name, 115_200), pytest.raises(serial.SerialException, match="lock"):
        serial.Serial(name, exclusive=True)


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (serial.SerialException(errno.EBUSY, "could not open port"), "it is in use"),
        (serial.SerialException(errno.EACCES, "could not open port"), ": Permission denied"),
        (termios.error(errno.EIO, "from an unplugged adapter"), ": Input/output error"),
        (ValueError("Failed to set custom baud rate"), "baud: COM has no speed 123456"),
    ],
)
def test_what_only_a_real_driver_refuses_is_explained(monkeypatch, error, cause):
    def refuse(*arguments, **options):
        raise error

    monkeypatch.setattr(serial, "Serial", refuse)
    with pytest.raises(InputError, match=cause):
        open_serial_port("COM", 123_456)
