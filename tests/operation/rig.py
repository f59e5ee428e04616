"""Daemons as an operator has them: processes, files, signals and /health, and nothing internal."""

import base64
import getpass
import gzip
import json
import re
import shutil
import signal
import socket
import sqlite3
import subprocess
from contextlib import ExitStack, closing, suppress
from http.client import HTTPConnection

import pytest

from commonack import save_key
from tests import forking
from tests.support import COMMAND, KEY, TIMEOUT, free_port, json_lines, wait_until

MOSQUITTO = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
needs_broker = pytest.mark.skipif(
    not (MOSQUITTO and shutil.which("mosquitto_sub")), reason="needs mosquitto and its clients"
)
PATIENT = ("--max-tx", 255)


def whole_lines(path):
    """The JSON lines of a file, which may be compressed, or be in the middle of a write."""
    data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    return json_lines(data[: data.rfind(b"\n") + 1].decode())


def text_of(line):
    return base64.b64decode(line["data"]).decode()


def texts_in(*paths):
    return [text_of(line) for path in paths for line in whole_lines(path)]


def sql(path, statement, *values):
    assert path.exists()
    with closing(sqlite3.connect(path, timeout=TIMEOUT)) as connection, connection:
        return connection.execute(statement, values).fetchall()


def restore(backup, path, **options):
    """As `.restore` does in the sqlite3 command."""
    with (
        closing(sqlite3.connect(backup)) as source,
        closing(sqlite3.connect(path, timeout=TIMEOUT)) as target,
    ):
        source.backup(target, **options)


def stored(*paths):
    rows = (row for path in paths for row in sql(path, "SELECT data FROM messages ORDER BY id"))
    return [data.decode() for (data,) in rows]


class Process:
    """Its output goes to files, so that nothing has to read it."""

    def __init__(self, command, stem, prefix=(), **options):
        self.out, self._errors = stem.with_suffix(".out"), stem.with_suffix(".err")
        self._prefix = list(prefix)
        with self.out.open("ab") as out, self._errors.open("ab") as errors:
            self.popen = forking.popen(
                [*prefix, *map(str, command)],
                stdin=subprocess.PIPE,
                stdout=out,
                stderr=errors,
                **options,
            )

    @property
    def messages(self):
        return self._errors.read_text(errors="replace")

    def await_message(self, pattern, count=1):
        def said():
            running = self.popen.poll() is None
            found = len(re.findall(pattern, self.messages)) >= count
            assert found or running, f"it ended without saying {pattern!r}:\n{self.messages}"
            return found

        wait_until(said)
        return re.search(pattern, self.messages)

    def get(self, path):
        address = self.await_message("http://(.*)/metrics")[1]
        if self._prefix:
            host, port = address.split(":")
            script = f"exec 3<>/dev/tcp/{host}/{port}; printf 'GET {path} HTTP/1.0\\r\\n\\r\\n' >&3"
            command = [*self._prefix, "bash", "-c", f"{script}; cat <&3"]
            return subprocess.check_output(command, text=True).partition("\n\n")[2]
        with closing(HTTPConnection(address, timeout=TIMEOUT)) as connection:
            connection.request("GET", path)
            return connection.getresponse().read().decode()

    def problems(self):
        return " ".join(json.loads(self.get("/health"))["problems"])

    def await_problem(self, text):
        wait_until(lambda: text in self.problems())

    def await_health(self):
        wait_until(lambda: not self.problems())

    def metric(self, name):
        pattern = rf"^commonack_\w+?_{re.escape(name)} (.*)"
        return float(re.search(pattern, self.get("/metrics"), re.MULTILINE)[1])

    def incidents(self, name):
        return self.metric(f'incidents_total{{reason="{name}"}}')

    def hang_up(self):
        self.popen.send_signal(signal.SIGHUP)

    def stop(self, status=0):
        self.popen.terminate()
        self.finish(status)

    def finish(self, status=0):
        with suppress(BrokenPipeError):
            self.popen.stdin.close()
        assert self.popen.wait(TIMEOUT) == status, self.messages
        assert "Traceback" not in self.messages, self.messages

    def kill(self):
        self.popen.kill()
        with suppress(BrokenPipeError):
            self.popen.stdin.close()
        self.popen.wait()


class Sensor(Process):
    """`commonack device --stdin`.

    Attributes:
        given: the lines that it has been given.
    """

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.given = []

    def offer(self, *lines):
        self.given += lines
        self.popen.stdin.write("".join(f"{line}\n" for line in lines).encode())
        self.popen.stdin.flush()

    def answers(self):
        """Each answered line's text, and its reason if it was given up."""
        return {
            text_of(answer) if answer["line"] is None else self.given[answer["line"] - 1]: (
                answer["reason"]
            )
            for answer in whole_lines(self.out)
        }

    def acked(self):
        return [line for line, reason in self.answers().items() if reason is None]

    def send(self, *lines):
        """Returns those that were acknowledged, once all are answered."""
        self.offer(*lines)

        def answered():
            running = self.popen.poll() is None
            done = self.answers().keys() >= set(lines)
            assert done or running, self.messages
            return done

        wait_until(answered)
        acked = set(self.acked())
        return [line for line in lines if line in acked]

    def deliver(self, *lines):
        assert self.send(*lines) == list(lines)
        return list(lines)


class Site:
    """A network with a key, an address and a group of its own. It ends what it has started."""

    def __init__(self, folder):
        self.folder = folder
        self.address, self.group = f"127.0.0.1:{free_port()}", f"239.255.74.40:{free_port()}"
        self.key = folder / "site.key"
        self.command, self.basic = COMMAND, ["--key-file", self.key, "--group", self.group]
        save_key(KEY, self.key)
        (folder / "processes").mkdir()
        self._stack, self._started = ExitStack(), 0

    def start(self, name, command, kind=Process, **options):
        self._started += 1
        process = kind(command, self.folder / "processes" / f"{self._started}-{name}", **options)
        self._stack.callback(process.kill)
        return process

    def station(self, *options, command=COMMAND, **more):
        """Later options override these."""
        own = ["--listen", self.address, "--round-ms", 30, *self._shared(options)]
        station = self.start("station", [*command, "basestation", *own, *options], **more)
        station.await_message("serving http")
        return station

    def device(self, *options, command=COMMAND, kind=Process, **more):
        own = ["--station", self.address, *self._shared(options)]
        device = self.start("device", [*command, "device", *own, *options], kind, **more)
        device.await_message("serving http")
        return device

    def sensor(self, *options, **more):
        return self.device("--stdin", *options, kind=Sensor, **more)

    def close(self):
        self._stack.close()

    def _shared(self, options):
        basic = ["--group", self.group] if "--key-file" in options else self.basic
        return [*basic, "--metrics", "127.0.0.1:0"]


class Broker:
    """mosquitto. It keeps sessions across a restart, and a subscriber has a listener of its own."""

    def __init__(self, site, prefix=()):
        self._site, self._prefix = site, prefix
        self._open_port, self.port = (free_port(socket.SOCK_STREAM) for _ in range(2))
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._folder = site.folder / "broker"
        self._folder.mkdir()

    def start(self, settings="allow_anonymous true"):
        (self._folder / "broker.conf").write_text(
            f"user {getpass.getuser()}\nper_listener_settings true\nmax_queued_messages 0\n"
            f"persistence true\npersistence_location {self._folder}/\n"
            f"listener {self._open_port} 127.0.0.1\nallow_anonymous true\n"
            f"listener {self.port} 127.0.0.1\n{settings}\n"
        )
        command = [MOSQUITTO, "-c", self._folder / "broker.conf"]
        self.process = self._site.start("broker", command, prefix=self._prefix)
        self.process.await_message("mosquitto version .* running")

    def stop(self):
        self.process.stop()

    def publish(self, topic, payload, *options):
        command = ["mosquitto_pub", "-h", "127.0.0.1", "-p", str(self._open_port), "-q", "1"]
        command += ["-t", topic, "-s" if payload else "-n", *options]
        subprocess.run(command, input=payload, check=True)

    def subscribe(self, events="up"):
        command = ["mosquitto_sub", "-h", "127.0.0.1", "-p", str(self._open_port), "-q", "1", "-v"]
        command += ["-c", "-i", "test", "-t", f"commonack/+/device/+/event/{events}"]
        subprocess.run([*self._prefix, *command, "-E"], check=True)
        self._subscriber = self._site.start("subscriber", command, prefix=self._prefix)

    def received(self):
        """Each whole line's topic and content."""
        lines = self._subscriber.out.read_text().split("\n")[:-1]
        return [
            (line[: line.index("{") - 1], json.loads(line[line.index("{") :])) for line in lines
        ]

    def texts(self):
        return [text_of(content) for _, content in self.received()]

    def await_texts(self, texts):
        wait_until(lambda: set(self.texts()) >= set(texts))


def numbered(word, count):
    return [f"{word} {n}" for n in range(count)]
