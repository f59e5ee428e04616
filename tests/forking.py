"""Starting the command without paying for its imports each time.

Imports take 0.4 to 1.3 s of CPU, which is most of what a short command costs, and the tests start
over a thousand commands. So each pytest process keeps a fork server. A command that is forked from
it is still a process of its own, with real streams, signals and an exit status.

`popen` and `run` start a fresh interpreter for whatever a fork can't imitate, such as another
PYTHONPATH or network namespace. With `pytest --no-fork` they always do. A test of what a command
imports, or of its memory, must start it with `subprocess`.
"""

import json
import os
import select
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

COMMAND = [sys.executable, "-P", "-m", "commonack_cli"]

_server = None


@contextmanager
def enabled():
    """Commands are forked within this block."""
    global _server
    with closing(ForkServer()) as _server:
        yield
    _server = None


def popen(command, **options):
    """As `subprocess.Popen`."""
    if _server and _server.can_fork(command, options):
        return ForkedProcess(_server, command, **options)
    return subprocess.Popen(command, **options)


def run(command, *, timeout, input=None, **options):
    """As `subprocess.run` with captured text. Standard input is /dev/null unless it is given."""
    options.setdefault("stdin", subprocess.DEVNULL if input is None else subprocess.PIPE)
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with popen(command, text=True, **output, **options) as process:
        try:
            stdout, stderr = process.communicate(input, timeout)
        finally:
            process.kill()
    return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)


class ForkServer:
    """The tests' end of fork_server.py, which is started when it is first needed."""

    def __init__(self):
        self._environment = _read_by_imports(os.environ)
        self._requests = self._mounts = None
        self._stack = ExitStack()

    def can_fork(self, command, options):
        streams = {"stdin", "stdout", "stderr"}
        return (
            command[: len(COMMAND)] == COMMAND
            and streams <= options.keys() <= streams | {"text", "cwd", "env"}
            and _read_by_imports(options.get("env", os.environ)) == self._environment
        )

    def send(self, request, descriptors):
        # A test that mounts a disk moves to a new mount namespace, which an older server can't see.
        mounts = Path("/proc/thread-self/ns/mnt").readlink()
        if mounts != self._mounts:
            self.close()
            self._start()
            self._mounts = mounts
        socket.send_fds(self._requests, [json.dumps(request, default=str).encode()], descriptors)

    def close(self):
        self._stack.close()

    def _start(self):
        self._requests, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        command = [sys.executable, "-P", Path(__file__).with_name("fork_server.py")]
        # Its children inherit sys.stdout and sys.stderr, which must not take themselves for
        # terminals or for seekable files.
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with theirs:
            server = subprocess.Popen(command, stdin=theirs, env=self._environment, **output)
        self._stack.enter_context(server)
        # The server ends when this closes.
        self._stack.enter_context(self._requests)


class ForkedProcess:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, server, args, *, stdin, stdout, stderr, text=False, cwd=".", env=os.environ):
        self.args, self.returncode = args, None
        request = {
            "arguments": args[len(COMMAND) :],
            "folder": Path(cwd).absolute(),
            "environment": dict(env),
        }
        read, write = ("r", "w") if text else ("rb", "wb")
        with ExitStack() as stack:
            self.stdin, their_stdin = _connect(stdin, write, stack)
            self.stdout, their_stdout = _connect(stdout, read, stack)
            self.stderr, their_stderr = _connect(stderr, read, stack)
            self._reports, reporter = _connect(subprocess.PIPE, "rb", stack)
            server.send(request, [their_stdin, their_stdout, their_stderr, reporter])
        self.pid = self._next_report()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for stream in filter(None, [self.stdout, self.stderr, self.stdin]):
            with suppress(BrokenPipeError):
                stream.close()
        self.wait()

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            self.wait(0)
        return self.returncode

    def wait(self, timeout=None):
        if self.returncode is None:
            if not select.select([self._reports], [], [], timeout)[0]:
                raise subprocess.TimeoutExpired(self.args, timeout)
            with self._reports:
                self.returncode = self._next_report()
        return self.returncode

    def communicate(self, input=None, timeout=None):
        """Unlike Popen's, this kills a process that outlasts the timeout."""
        with ThreadPoolExecutor() as threads:
            threads.submit(self._write_and_close, input)
            stdout, stderr = threads.submit(self.stdout.read), threads.submit(self.stderr.read)
            try:
                self.wait(timeout)
            finally:
                self.kill()
        return stdout.result(), stderr.result()

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def _write_and_close(self, input):
        if self.stdin:
            with suppress(BrokenPipeError), self.stdin:
                if input:
                    self.stdin.write(input)

    def _next_report(self):
        # This reads past the file's buffer, which could hide the next report from `select`.
        report = os.read(self._reports.fileno(), 4)
        assert report, "the fork server has ended; `pytest --no-fork` may show why"
        return int.from_bytes(report, signed=True)


def _connect(stream, mode, stack):
    """Our file, if `stream` asks for a pipe, and the descriptor that the new process gets."""
    if stream == subprocess.PIPE:
        reader, writer = os.pipe()
        ours, theirs = (reader, writer) if "r" in mode else (writer, reader)
        stack.callback(os.close, theirs)
        return os.fdopen(ours, mode), theirs
    if stream == subprocess.DEVNULL:
        theirs = os.open(os.devnull, os.O_RDWR)
        stack.callback(os.close, theirs)
        return None, theirs
    return None, stream if isinstance(stream, int) else stream.fileno()


def _read_by_imports(environment):
    """The variables that may have had their effect before a fork: all but the options."""

    def is_read_later(name):
        is_option = name.startswith("COMMONACK_") and name != "COMMONACK_PURE_PYTHON"
        return is_option or name == "PYTEST_CURRENT_TEST"

    return {name: value for name, value in environment.items() if not is_read_later(name)}
