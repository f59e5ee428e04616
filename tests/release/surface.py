"""Prints what a version of commonack promises to programs, as JSON.

Its argument is a release, and it looks at all that this release had. It runs under any version
since then, so it uses only public names. `files/VERSION/surface.json` is what it printed under
that release.
"""

import asyncio
import importlib
import inspect
import json
import re
import runpy
import socket
import subprocess
import sys
import tempfile
from contextlib import closing, suppress
from http.client import HTTPConnection
from pathlib import Path
from unittest import mock

import click

COMMAND = [sys.executable, "-P", "-m", "commonack_cli"]
FRAME = "611122334455000c00648fe9771373c0458a38bf006d"
PULL_DATA = "02000002aa555a0000000001"
# Their constructors take only internal types, so no program can call them. `serve` and `connect`
# make them.
NOT_CONSTRUCTED = ("BaseStation", "Agent")


def command(*arguments, input="", status=0):
    words = [*COMMAND, *map(str, arguments)]
    result = subprocess.run(words, input=input, capture_output=True, text=True)
    assert result.returncode == status, result.stderr
    return result.stdout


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


def python_names(*packages):
    surface = {}
    for package in packages:
        module = importlib.import_module(package)
        surface[package] = sorted(module.__all__)
        for name in module.__all__:
            value = getattr(module, name)
            if callable(value) and name not in NOT_CONSTRUCTED:
                surface[f"{package}.{name}()"] = parameters(value)
            if inspect.isclass(value):
                members = {n: m for n, m in vars(value).items() if not n.startswith("_")}
                surface[f"{package}.{name}"] = [*members, *(b.__name__ for b in value.__mro__)]
                for member in filter(lambda n: callable(getattr(value, n, None)), members):
                    surface[f"{package}.{name}.{member}()"] = parameters(getattr(value, member))
    return surface


def flags(*commands):
    """Each flag is also a variable and a scenario key of the same name."""
    helps = {name: command(*name.split(), "--help") for name in commands}
    pattern = re.compile(r"^  (?:-\w, )?(--[\w-]+)", re.MULTILINE)
    return {f"flags of {name}": pattern.findall(text) for name, text in helps.items()}


def variables(*commands):
    """No help names them, so this catches the click group that the command is about to run."""
    with (
        mock.patch.object(click.Command, "main", autospec=True) as main,
        mock.patch.object(sys, "argv", ["commonack"]),
        suppress(SystemExit),
    ):
        runpy.run_module("commonack_cli", run_name="__main__")
    group = main.call_args.args[0]
    return {
        f"variables of {name}": [
            f"{option.envvar} for {option.opts[0]}"
            for option in group.commands[name].params
            if option.envvar
        ]
        for name in commands
    }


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


def get(address, path):
    """The status and type of the answer, and its body. Of a stream, the first event's data."""
    with closing(HTTPConnection(address)) as connection:
        connection.request("GET", path)
        with connection.getresponse() as response:
            kind = response.headers.get_content_type()
            if kind == "text/event-stream":
                body = response.readline().removeprefix(b"data: ")
            else:
                body = response.read()
            return f"{response.status} {kind}", body.decode()


async def live_page():
    from commonack import RootKey
    from commonack_basestation import StationConfig, serve
    from commonack_device import DeviceConfig, connect

    key, config, patient = RootKey.generate(), StationConfig(round_ms=30), DeviceConfig(max_tx=255)
    local = {"listen": "127.0.0.1:0", "delivery": "unicast", "metrics": "127.0.0.1:0"}
    async with (
        serve(key, list, config, **local) as station,
        connect(key, patient, station=station.address, delivery="unicast") as agent,
    ):
        await agent.send(b"x", device=1)
        # Junk gives the page a sender of discarded datagrams to show.
        host, port = station.address.split(":")
        with socket.socket(type=socket.SOCK_DGRAM) as stranger:
            stranger.sendto(b"junk", (host, int(port)))
        update = {}
        while not (update.get("points") and update.get("senders")):
            await asyncio.sleep(0.25)
            _, text = await asyncio.to_thread(get, station.metrics_address, "/page/events")
            update = json.loads(text)
        answers = {
            path: await asyncio.to_thread(get, station.metrics_address, path)
            for path in ("/", "/metrics", "/health", "/page/events", "/page/device?id=1")
        }
    search = json.loads(answers["/page/device?id=1"][1])
    return {
        "routes of the station": [f"{path} {head}" for path, (head, _) in answers.items()],
        "version of an update": [update["version"]],
        "keys of an update": sorted(update),
        "keys of an update's settings": sorted(update["settings"]),
        "keys of an update's point": sorted(update["points"][0]),
        "keys of an update's sender": sorted(update["senders"][0]),
        "keys of a search": sorted(search),
    }


def gateway(folder):
    """It starts with a station that says nothing, and a packet forwarder that only connects."""
    with socket.socket(type=socket.SOCK_DGRAM) as peer:
        peer.bind(("127.0.0.1", 0))
        options = ["--key-file", folder / "key", "--delivery", "unicast"]
        options += ["--station", f"127.0.0.1:{peer.getsockname()[1]}"]
        options += ["--listen", "127.0.0.1:0", "--metrics", "127.0.0.1:0"]
        words = [*COMMAND, "gateway", *options]
        with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as process:
            try:
                said = ""
                while not (served := re.search("http://(.*)/metrics", said)):
                    line = process.stderr.readline()
                    assert line, said
                    said += line
                port = int(re.search(r"forwarders on 127.0.0.1:(\d+)", said)[1])
                peer.sendto(bytes.fromhex(PULL_DATA), ("127.0.0.1", port))
                # The gateway command has taken note once it answers.
                while peer.recvfrom(2000)[1] != ("127.0.0.1", port):
                    pass
                _, metrics = get(served[1], "/metrics")
                _, health = get(served[1], "/health")
            finally:
                process.kill()
    return {
        "metrics of the gateway": re.findall(r"^(\w\S*) ", metrics, re.MULTILINE),
        "/health of the gateway": keys_of(health),
    }


def lab_results(folder):
    import commonack_lab

    def attributes(result):
        return [n for n in dir(result) if n[0] != "_" and not callable(getattr(result, n))]

    # The first has a radio's record in its log, and the second passes over idle rounds.
    summary = commonack_lab.simulate(preset="lora", devices=5, rounds=30, log=folder / "a", seed=1)
    commonack_lab.simulate(devices=2, arrivals=0.01, rounds=1000, log=folder / "b", seed=1)
    lines = [line for name in "ab" for line in (folder / name).read_text().splitlines()]
    records = {json.loads(line)["commonack"]: keys_of(line) for line in lines}
    [row] = commonack_lab.sweep(
        vary={"max_tx": [1]}, uplink="erasure:0.5", rounds=3, until_failures=1, workers=1
    )
    return {
        "attributes of a summary": attributes(summary),
        "attributes of a plan": attributes(commonack_lab.plan(scheme="ribbon")),
        "keys of a sweep's row": sorted(row),
        "keys of a log's radio": records["radio"],
        "keys of a log's skipped": records["skipped"],
    }


def verdicts(folder):
    """A check of a device that exits at once still has a verdict for each rule."""
    options = "--key-file", folder / "key", "--listen", "127.0.0.1:0", "--delivery", "unicast"
    text = command("check", *options, "--json", "--", sys.executable, "-c", "", status=1)
    return {
        "keys of a verdict": keys_of(text),
        "rules of check": [json.loads(line)["rule"] for line in text.splitlines()],
    }


def new_in_0_1(folder):
    return (
        python_names("commonack", "commonack_basestation", "commonack_device")
        | python_names("commonack_lab.theory")
        | flags("run", "simulate", "basestation", "device", "keys new", "keys device")
        | flags("report", "messages", "plan", "inspect", "bridge", "figures")
        | asyncio.run(live(folder))
        | json_keys(folder)
    )


def new_in_0_2(folder):
    return (
        python_names("commonack_lab")
        | flags("sweep", "check", "gateway")
        | asyncio.run(live_page())
        | gateway(folder)
        | lab_results(folder)
        | verdicts(folder)
        | variables("run", "simulate", "basestation", "device", "plan", "bridge")
        | variables("sweep", "check", "gateway")
    )


PARTS = {"0.1.0": [new_in_0_1], "0.2.0": [new_in_0_1, new_in_0_2]}

if __name__ == "__main__":
    whole = {}
    with tempfile.TemporaryDirectory() as name:
        for part in PARTS[sys.argv[1]]:
            whole |= part(Path(name))
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in whole.items()) + "\n}")
