"""Where the command starts, before anything else is imported."""

import gc
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec

_DAEMONS = ("basestation", "device", "bridge", "gateway")


def start() -> None:
    command = sys.argv[1] if len(sys.argv) > 1 else None
    # Ignore SIGHUP from the outset, so that log rotation can't kill a daemon that is starting up.
    if command in _DAEMONS and hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    if command == "simulate":
        # These shorten the imports, which are a quarter of a short simulation. Its matrices are
        # too small for threads.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        gc.set_threshold(100_000)
    if command == "device":
        with _without_system_openssl():
            import_module("commonack_cli.commands.device")
    from commonack_cli.main import main

    main()


@contextmanager
def _without_system_openssl() -> Iterator[None]:
    """Keep the block's imports from loading the system's OpenSSL, which saves 4 MB in each agent.

    Agents use no TLS, and cryptography has an OpenSSL of its own. asyncio and hashlib load the
    system's if they can, but work without it. Later imports, such as the library for /metrics, may
    still load it.
    """
    # Some distributions build Python without its built-in hashes, and hashlib then needs OpenSSL.
    has_hashes = find_spec("_md5") and find_spec("_sha3")
    hidden = [name for name in ("ssl", "_hashlib") if has_hashes and name not in sys.modules]
    # A None entry in sys.modules makes importing that module raise ImportError.
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    yield
    for name in hidden:
        del sys.modules[name]


if __name__ == "__main__":
    start()
