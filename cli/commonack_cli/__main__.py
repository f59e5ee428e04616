"""Where the command starts, before anything else is imported."""

import sys
from importlib.util import find_spec


def start() -> None:
    if sys.argv[1:2] == ["device"]:
        _do_without_system_openssl()
    from commonack_cli.main import main

    main()


def _do_without_system_openssl() -> None:
    """Save each of many agents 4 MB. They use no TLS, and cryptography has an OpenSSL of its own.

    asyncio and hashlib load the system's if they can, and work without it.
    """
    # Some distributions build Python without hashes of its own.
    if find_spec("_md5") and find_spec("_sha3"):
        for name in ("ssl", "_hashlib"):
            sys.modules.setdefault(name, None)  # type: ignore[arg-type]


if __name__ == "__main__":
    start()
