"""Prints what a version of commonack promises to programs, as JSON.

It runs under any version, so it uses only public names. `files/surface.json` is what it printed
under the release.
"""

import asyncio
import importlib
import inspect
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

PACKAGES = ["commonack", "commonack_basestation", "commonack_device", "commonack_lab.theory"]
COMMANDS = [
    *("run", "simulate", "basestation", "device", "keys new", "keys device"),
    *("report", "messages", "plan", "inspect", "bridge", "figures"),
]
FRAME = "611122334455000c00648fe9771373c0458a38bf006d"


def command(*arguments, input=""):
    words = [sys.executable, "-P", "-m", "commonack_cli", *map(str, arguments)]
    return subprocess.run(words, input=input, capture_output=True, text=True, check=True).stdout


def parameters(function):
    """Each one's name, its place if it has one, and its default if it has one."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [
        f"{p.name}{'' if p.kind is p.KEYWORD_ONLY else f' at {place}'}"
        + ("" if p.default is p.empty else f" = {p.default!r}")
        for place, p in enumerate(found)
    ]


def python_names():
    surface = {}
    for package in PACKAGES:
        module = importlib.import_module(package)
        surface[package] = sorted(module.__all__)
        for name in module.__all__:
            value = getattr(module, name)
            if callable(value):
                surface[f"{package}.{name}()"] = parameters(value)
            if inspect.isclass(value):
                members = {n: m for n, m in vars(value).items() if not n.startswith("_")}
                surface[f"{package}.{name}"] = [*members, *(b.__name__ for b in value.__mro__)]
                for member in filter(lambda n: callable(getattr(value, n, None)), members):
                    surface[f"{package}.{name}.{member}()"] = parameters(getattr(value, member))
    return surface


def flags():
    """Each flag is also a variable and a scenario key of the same name."""
    helps = {name: command(*name.split(), "--help") for name in COMMANDS}
    pattern = re.compile(r"^  (?:-\w, )?(--[\w-]+)", re.MULTILINE)
    return {f"flags of {name}": pattern.findall(text) for name, text in helps.items()}


def keys_of(text):
    return sorted({key for line in text.splitlines() for key in json.loads(line)})


async def fetch(address, path):
    reader, writer = await asyncio.open_connection(*address.split(":"))
    writer.write(f"GET {path} HTTP/1.0\r\n\r\n".encode())
    body = (await reader.read()).decode().partition("\r\n\r\n")[2]
    writer.close()
    return body


async def live(folder):
    from commonack import RootKey, save_key
    from commonack_basestation import StationConfig, serve
    from commonack_device import DeviceConfig, connect

    save_key(key := RootKey.generate(), folder / "key")
    shared, surface = {"delivery": "unicast", "metrics": "127.0.0.1:0"}, {}
    config, patient = StationConfig(round_ms=30), DeviceConfig(max_tx=255)
    async with (
        serve(key, list, config, listen="127.0.0.1:0", store=folder / "db", **shared) as station,
        connect(key, patient, station=station.address, **shared) as agent,
    ):
        await agent.send(b"x", device=1)
        for name, daemon in (("station", station), ("agent", agent)):
            text = await fetch(daemon.metrics_address, "/metrics")
            surface[f"metrics of the {name}"] = re.findall(r"^(\w\S*) ", text, re.MULTILINE)
            surface[f"/health of the {name}"] = keys_of(
                await fetch(daemon.metrics_address, "/health")
            )
            surface[f"attributes of the {name}"] = [n for n in dir(daemon) if n[0] != "_"]
        options = "--key-file", folder / "key", "--station", station.address, "--max-tx", 255
        answers = await asyncio.to_thread(
            command, "device", "--stdin", "--delivery", "unicast", *options, input="a\n"
        )
    return surface | {"keys of an answer": keys_of(answers)}


def json_keys(folder):
    log = folder / "log"
    surface = {
        "keys of a summary": keys_of(command("simulate", "--rounds", 3, "--json", "--log", log)),
        "keys of a plan": keys_of(command("plan", "--scheme", "ribbon", "--json")),
        "keys of inspect": keys_of(command("inspect", "--json", FRAME)),
        "keys of a message": keys_of(command("messages", folder / "db")),
    }
    for line in log.read_text().splitlines():
        surface[f"keys of a log's {json.loads(line)['commonack']}"] = keys_of(line)
    return surface


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        whole = python_names() | flags() | asyncio.run(live(Path(name))) | json_keys(Path(name))
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in whole.items()) + "\n}")
