"""Takes away what Python lacks on Windows. It runs first in every process with this PYTHONPATH."""

import os
import select
import signal
import socket
import sys

for module in ("fcntl", "termios", "tty", "pty", "resource"):
    sys.modules[module] = None
missing = {select: ["poll"], os: ["nice", "sched_getaffinity"]}
if os.environ.get("ALSO_WITHOUT_SIGHUP"):
    missing[select] += ["PIPE_BUF"]
    missing[os] += ["pread", "O_NOCTTY", "O_NONBLOCK"]
    missing |= {signal: ["SIGHUP", "SIGKILL"], socket: ["CMSG_SPACE", "if_nameindex"]}
for owner, names in missing.items():
    for name in names:
        vars(owner).pop(name, None)
