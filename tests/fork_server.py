"""A Python that has imported the whole project, and forks a process for each command.

tests/forking.py starts it, and says why. Its standard input is a Unix socket. Each request on that
has a command's arguments, folder and environment as JSON, and four descriptors. Three are the
command's standard streams. The last is a pipe that gets its process id, and later its exit status.
"""

import gc
import importlib
import json
import os
import pkgutil
import signal
import socket
import sys

PACKAGES = [
    "commonack",
    "commonack_basestation",
    "commonack_device",
    "commonack_relay",
    "commonack_lab",
    "commonack_cli",
]
# The source imports these inside functions.
LIBRARIES = ["filelock", "h11", "prometheus_client"]


def import_everything():
    for name in LIBRARIES:
        importlib.import_module(name)
    for name in PACKAGES:
        package = importlib.import_module(name)
        for module in pkgutil.walk_packages(package.__path__, f"{name}."):
            importlib.import_module(module.name)


def fork_for_each_request(requests):
    """Returns only in a new process, with the request that it is to carry out."""
    # The kernel then reaps the children.
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        text, descriptors, _, _ = socket.recv_fds(requests, 2**17, 4)
        if not text:
            os._exit(0)
        if os.fork() == 0:
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            return json.loads(text), descriptors
        for descriptor in descriptors:
            os.close(descriptor)


def fork_and_report(streams, reports):
    """Returns only in the command's process. Its parent stays to report the exit status."""
    pid = os.fork()
    if pid == 0:
        os.close(reports)
        return
    try:
        for stream in streams:
            os.close(stream)
        os.write(reports, pid.to_bytes(4))
        _, status = os.waitpid(pid, 0)
        os.write(reports, os.waitstatus_to_exitcode(status).to_bytes(4, signed=True))
    finally:
        os._exit(0)


def main():
    gc.disable()
    import_everything()
    from commonack_cli import __main__ as command

    # Otherwise each child's first collection would copy all of these objects' pages.
    gc.freeze()
    gc.enable()
    with socket.socket(fileno=os.dup(0)) as requests:
        request, (*streams, reports) = fork_for_each_request(requests)
    fork_and_report(streams, reports)
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    os.chdir(request["folder"])
    os.environ.clear()
    os.environ.update(request["environment"])
    sys.argv = [command.__file__, *request["arguments"]]
    command.start()


if __name__ == "__main__":
    main()
