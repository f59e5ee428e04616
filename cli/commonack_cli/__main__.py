"""Where the command starts, before anything else is imported."""

import gc
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib.util import find_spec

_DAEMONS = (["basestation"], ["device"], ["bridge"])


def start() -> None:
    # Ignore SIGHUP from the outset, so that log rotation can't kill a daemon that is starting up.
    if sys.argv[1:2] in _DAEMONS and hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    if sys.argv[1:2] == ["simulate"]:
        # These shorten the imports, which are a quarter of a short simulation. Its matrices are
        # too small for threads.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        gc.set_threshold(100_000)
    with _without_system_openssl() if sys.argv[1:2] == ["device"] else nullcontext():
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
    can = find_spec("_md5") and find_spec("_sha3")
    hidden = [name for name in ("ssl", "_hashlib") if can and name not in sys.modules]
    # A None entry in sys.modules makes importing that module raise ImportError.
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    yield
    for name in hidden:
        del sys.modules[name]


if __name__ == "__main__":
    start()
