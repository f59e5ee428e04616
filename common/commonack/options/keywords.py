"""The calls' `**options`, for type checkers, which can unpack only a TypedDict.

Don't edit the classes: `python -m docs.generate` writes them from the options' definitions.
"""

from collections.abc import Mapping, Sequence
from typing import Literal, TypedDict

from commonack.options.option import FilePath


class ServeKeywords(TypedDict, total=False):
    listen: str
    delivery: str
    group: str | None
    interface: str | None
    ttl: int
    receive_buffer: int
    metrics: str | None
    store: FilePath | None
    mqtt: str | None
    network: str
    mqtt_client_id: str | None
    mqtt_ca: FilePath | None
    mqtt_cert: FilePath | None
    mqtt_key: FilePath | None
    mqtt_commands: bool
    pcap: FilePath | None
    log: FilePath | None
    keep: str | None
    deny: FilePath | None
    page_hosts: str | None


class ConnectKeywords(TypedDict, total=False):
    station: str
    delivery: str
    group: str | None
    interface: str | None
    sync_timeout: float
    metrics: str | None
    state: FilePath | None
    log: FilePath | None


class ExperimentKeywords(TypedDict, total=False):
    preset: str | None
    seed: int | None
    ack_bits: int | Literal["auto"] | None
    hold_fp: float | None
    round_ms: int
    max_fp: float
    mtu: int
    tag_bytes: int
    keyed_only: bool
    solver: str
    max_tx: int
    repair: bool
    confirm: float
    confirm_after: int | None
    wait_for_station: bool
    barring: bool
    backoff: bool
    poll: float | None
    downlink_rate: float
    downlink_bytes: int
    uplink: str
    downlink: str
    airtime: str
    decoded_gain_db: float
    radio: str | None
    region: str
    sf: int | None
    send_window: float | None
    max_duty: float | None
    distance_m: str | float | None
    sleep: bool
    lorawan: bool
    devices: int
    id_bits: int
    arrivals: float | None
    senders: float | None
    period: float | None
    rounds: int
    payload_bytes: int
    traffic: FilePath | None
    columns: str | None
    keep_repeats: bool
    speed: float


class SimulateKeywords(ExperimentKeywords, total=False):
    output: FilePath | None
    log: FilePath | None
    report: FilePath | None


class RunKeywords(SimulateKeywords, total=False):
    listen: str | None
    delivery: str
    group: str | None
    receive_buffer: int
    metrics: str | None
    page_hosts: str | None
    store: FilePath | None
    pcap: FilePath | None
    mqtt: str | None
    network: str
    mqtt_client_id: str | None
    mqtt_ca: FilePath | None
    mqtt_cert: FilePath | None
    mqtt_key: FilePath | None
    mqtt_commands: bool


class PlanKeywords(RunKeywords, total=False):
    capacity: bool
    target_failure: float | None


class SweepKeywords(ExperimentKeywords, total=False):
    vary: Mapping[str, object] | Sequence[str] | str | None
    out: FilePath | None
    workers: int | None
    dask: str | None
    until_failures: int | None
    messages: int
