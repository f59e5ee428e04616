"""The names under which the live page answers.

Another site can point a name of its own at this machine, and a browser then lets that site read
whatever answers to the name. This is DNS rebinding. An IP address or `localhost` can't be
redirected in that way.
"""

import re

from commonack.errors import InputError
from commonack.net.addresses import Address

_NAME = r"[a-z0-9_.-]+"
_HEADER = re.compile(rf"(?:\[([0-9a-f.]*:[0-9a-f:.]+)\]|({_NAME}))(?::[0-9]*)?")


class AllowedHosts:
    """IP addresses, `localhost`, any name in `--metrics`, and those of `--page-hosts`.

    Raises InputError for a bad name.
    """

    def __init__(self, metrics: str | None, page_hosts: str | None) -> None:
        names = [name.strip().lower() for name in (page_hosts or "").split(",") if name.strip()]
        for name in names:
            if not re.fullmatch(_NAME, name):
                problem = f"{name!r} is not a host name; write it like station.example.org"
                raise InputError(f"{problem}, with no port or wildcard", option="page_hosts")
        own = (metrics or "").strip().lower().rpartition(":")[0]
        self._names = {name.removesuffix(".") for name in ("localhost", own, *names) if name}

    def __contains__(self, header: str) -> bool:
        """Whether a request with this Host header may be answered."""
        if not (match := _HEADER.fullmatch(header.lower())):
            return False
        host = match[1] or match[2]
        return host.removesuffix(".") in self._names or not Address(host, 0).is_name
