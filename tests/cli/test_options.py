import os

import pytest

from commonack import load_key
from tests.support import KEY, commonack, free_port, json_lines

pytestmark = pytest.mark.slow

SMALL = ["simulate", "--json", "--devices", 20, "--seed", 1]


def with_variables(**variables):
    return os.environ | {f"COMMONACK_{name}": value for name, value in variables.items()}


def test_a_flag_beats_a_variable_which_beats_the_scenario(tmp_path):
    scenario = tmp_path / "s.toml"
    scenario.write_text(
        'ack-bits = 64\nScheme = ["bloom", "le"]\ntag_bytes = 4\nttl = 2\n', "utf-16"
    )

    def settings(*flags, **variables):
        result = commonack(*SMALL, "--scenario", scenario, *flags, env=with_variables(**variables))
        return [(s["scheme"], s["frame_bytes"]) for s in json_lines(result.stdout)]

    assert settings() == [("bloom", 22), ("le", 22)]
    assert settings(ACK_BITS="128", SCHEME="hash") == [("hash", 30)]
    assert settings("--ack-bits", 256, ACK_BITS="128", SCHEME="") == [("bloom", 46), ("le", 46)]


def test_a_scenarios_traffic_is_beside_it_and_yields_to_poisson_flags(tmp_path):
    (tmp_path / "t.csv").write_text("time,device,payload\n0,1,a\n")
    (tmp_path / "s.toml").write_text('traffic = "t.csv"\nrounds = 9\n')
    command = ["simulate", "--json", "--seed", 1, "--scenario", tmp_path / "s.toml"]
    assert json_lines(commonack(*command).stdout)[0]["offered"] == 1
    assert json_lines(commonack(*command, "--arrivals", 20).stdout)[0]["offered"] > 100


def test_a_scenarios_channel_file_is_beside_it_and_its_senders_yield_to_arrivals(tmp_path):
    (tmp_path / "l.csv").write_text("lost\n0\n1\n")
    (tmp_path / "s.toml").write_text('uplink = "trace:l.csv"\nmax_tx = 1\nsenders = 10\n')
    command = [*SMALL, "--scenario", tmp_path / "s.toml"]
    [summary] = json_lines(commonack(*command).stdout)
    assert summary["predicted_failure_rate"] == pytest.approx(0.5)
    assert summary["offered"] > 800
    assert json_lines(commonack(*command, "--arrivals", 1).stdout)[0]["offered"] < 200


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("run --ack-bits 100", "--ack-bits: must be a multiple of 8"),
        ("run --ack-bits many", "--ack-bits: 'many' is not a valid integer"),
        ("run --scheme le,lee", "--scheme: no scheme 'lee'"),
        ("run --uplink erasure:2", "--uplink: the erasure probability"),
        ("run --max-tx 0", "--max-tx: must be from 1"),
        ("run --arrivals nan", "--arrivals: must be from"),
        ("run --devices 0", "--devices: must be from 1"),
        ("run --id-bits 48", "--id-bits: must be 32 or 64"),
        ("run --speed 2", "--speed: applies only to --traffic"),
        ("run --traffic t.csv --rounds 5", "can't be combined"),
        ("run --traffic t.csv --devices 5", "names its own devices"),
        ("run --traffic t.csv --output t.csv", "--output: t.csv is also the --traffic file"),
        ("run --traffic none.csv", "cannot read none.csv: No such file"),
        ("run --output a --log a", "--log: a is also the --output file"),
        ("run --output none/a", "cannot write none/a"),
        ("run --output - --json", "--output: --json takes standard output"),
        ("run --group 127.0.0.1:5", "--group: 127.0.0.1 is not a multicast address"),
        ("run --stdin", "standard input is empty"),
        ("run --ack-bit 8", "--ack-bits"),
        ("run --scenario typo.toml", "no option 'ack_bit'; did you mean ack_bits?"),
        ("run --scenario value.toml", "--max-tx (from value.toml, line 1): '2.5' is not a valid"),
        ("run --scenario t.csv", "t.csv, line 1: 'time,device,payload' is not valid TOML"),
        ("run --scenario /dev/zero", "/dev/zero is binary"),
        ("run --keyed-only --scheme le,enum", "--keyed-only: devices would refuse enum"),
        ("run --confirm 1e-6", "--confirm: applies only with --repair"),
        ("run --repair --confirm 0", "--confirm: must be from"),
        ("run --repair --confirm-after -1", "--confirm-after: must be from"),
        ("run --store t.csv", "cannot open the store t.csv: file is not a database"),
        ("run --store a --output a", "--store: a is also the --output file"),
        ("run --store none/a", "cannot open the store none/a"),
        ("basestation --key-file network.key --store network.key", "also the --key-file file"),
        ("basestation --key-file network.key --store .", "must be a regular file"),
        ("device --key-file network.key --state t.csv", "file is not a database"),
        ("device --key-file network.key --state -", "must be a regular file"),
        ("run --pcap t.csv", "--pcap: t.csv exists, and is not a pcap file"),
        ("run --mqtt localhost:1883", "--mqtt: write it like mqtt://HOST:PORT"),
        ("run --mqtt mqtt://127.0.0.1:9 --network a/#", "--network: must be 1 to 200 printable"),
        ("run --mqtt mqtt://127.0.0.1:9 --mqtt-ca t.csv", "--mqtt-ca: applies only to an mqtts"),
        ("run --mqtt mqtts://127.0.0.1:9 --mqtt-ca t.csv", "--mqtt-ca: cannot use t.csv"),
        ("run --mqtt mqtts://127.0.0.1:9 --mqtt-cert t.csv", "--mqtt-cert: cannot use t.csv"),
        ("run --mqtt mqtt://127.0.0.1:9/path", "--mqtt: write it like"),
        ("run --mqtt mqtt://127.0.0.1:9 --mqtt-client-id=", "--mqtt-client-id: must be 1 to 200"),
        ("basestation --key-file network.key --keep 30d", "--keep: applies only with --store"),
        (
            "basestation --key-file network.key --store a --keep 30",
            "--keep: '30' is not a duration",
        ),
        ("basestation --key-file network.key --deny none", "--deny: cannot read none"),
        ("basestation --key-file network.key --deny l.csv --log l.csv", "also the --deny file"),
        ("device --key-file network.key --wait-for-station --sync-timeout 5", "waits for ever"),
        ("inspect 40zz", "'40zz' is neither a file nor pairs of hex digits"),
        ("inspect t.csv", "t.csv holds no line of hex"),
        ("inspect 40 --round -1", "--round: must be from"),
        ("bridge t.csv", "cannot open t.csv: it is no serial port"),
        ("bridge none", "cannot open none: No such file"),
        ("bridge tcp://127.0.0.1", "is not HOST:PORT"),
        ("bridge --baud 7", "--baud: a serial port has no speed 7"),
        ("bridge --delivery unicast", "--delivery: a subscription needs --key-file"),
        ("messages none.db", "cannot read none.db: No such file"),
        ("messages t.csv", "file is not a database"),
        ("basestation", "--key-file"),
        ("basestation --key-file t.csv", "t.csv is not a key file"),
        ("basestation --key-file network.key --scheme le,bloom", "runs one scheme"),
        ("basestation --key-file network.key --log network.key", "also the --key-file file"),
        ("device --key-file network.key --id 2a", "--id: '2a' is not a device identifier"),
        ("device --key-file network.key --station here", "--station: 'here' is not HOST:PORT"),
        ("device --key-file network.key --stdin --log -", "--log: --stdin answers on"),
        ("device --key-file network.key --traffic t.csv --id 2", "no message from device 2"),
        ("keys new network.key", "already exists"),
        ("keys device --key-file network.key", "--id"),
        ("run --arrivals 5 --senders 5", "--arrivals and --senders can't be combined"),
        ("run --senders 600", "--devices: 600 senders a round need at least 1200"),
        ("run --mtu 20", "--mtu: must be from 32 to 1232"),
        ("run --mtu 127 --ack-bits 219144", "--ack-bits: must be from 8 to 219136"),
        ("run --receive-buffer 5", "--receive-buffer: must be from"),
        ("run --hold-fp 0", "--hold-fp: must be from"),
        ("run --hold-fp 1e-6 --ack-bits 16", "--ack-bits: ribbon cannot acknowledge even one"),
        ("run --preset papers", "--preset: 'papers' is not"),
        ("run --downlink aloha:5", "--downlink: aloha is for the uplink"),
        ("run --uplink trace:t.csv", "--uplink: t.csv has no header row"),
        ("run --uplink trace:l.csv --log l.csv", "--log: l.csv is also the --uplink file"),
        ("run --traffic t.csv --report t.csv", "--report: t.csv is also the --traffic file"),
        ("run --report none/a.html", "--report: cannot write none/a.html"),
        ("run --report -", "--report: give a file"),
        ("run --preset paper --decoded-gain-db 3", "--decoded-gain-db: a live device"),
        ("run --ack-bits auto --uplink irsa:50", "--ack-bits: cannot plan, since irsa has no"),
        ("simulate --decoded-gain-db 3", "--decoded-gain-db: needs a --downlink with an SNR"),
        ("plan --uplink irsa:50", "simulate can measure it"),
        ("plan --target-failure 0", "--target-failure: must be from"),
        ("plan --tag-bytes 5", "--tag-bytes: must be 8 or 4"),
        ("figures", "--out"),
        ("figures --out t.csv", "--out: cannot write t.csv"),
        ("basestation --key-file network.key --ack-bits auto", "`commonack plan`"),
        ("report t.csv --report t.csv", "--report: t.csv is also the --log file"),
        ("report t.csv", "t.csv holds no log records"),
        ("report none.log", "cannot read none.log"),
    ],
)
def test_a_mistake_exits_2_with_one_message_and_harms_no_file(tmp_path, key_file, arguments, cause):
    files = {
        "t.csv": "time,device,payload\n0,1,a\n",
        "l.csv": "lost\n1\n",
        "typo.toml": "ack_bit = 8",
        "value.toml": "max_tx = 2.5",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    any_port = with_variables(LISTEN="127.0.0.1:0", GROUP=f"239.255.74.40:{free_port()}")
    result = commonack(*arguments.split(), status=2, cwd=tmp_path, env=any_port)
    [message] = result.stderr.splitlines()
    assert cause in message
    assert result.stdout == ""
    assert {name: (tmp_path / name).read_text() for name in files} == files
    assert load_key(key_file) == KEY


def test_only_the_value_that_wins_is_checked_and_a_variable_can_turn_a_flag_off(tmp_path):
    (tmp_path / "s.toml").write_text("max_tx = 2.5\nrepair = true\n")
    command = [*SMALL, "--scenario", tmp_path / "s.toml", "--max-tx", 2]
    result = commonack(*command, env=with_variables(MAX_TX="many", REPAIR="0"))
    assert json_lines(result.stdout)[0]["repair"] is False


def test_a_variable_is_named_when_it_is_wrong_or_misspelt():
    result = commonack(*SMALL, status=2, env=with_variables(ACK_BITS="9", ROUND_MSS="5"))
    assert "--ack-bits (from COMMONACK_ACK_BITS): must be a multiple" in result.stderr
    assert "COMMONACK_ROUND_MSS is ignored; did you mean COMMONACK_ROUND_MS?" in result.stderr


def test_users_text_cannot_drive_the_terminal():
    result = commonack("report", "\x1b[2J[bold]", status=2)
    assert "\\x1b[2J[bold]" in result.stderr


def test_keys_are_made_once_and_exported(tmp_path):
    root, device = tmp_path / "root.key", tmp_path / "device.key"
    commonack("keys", "new", root)
    key = load_key(root)
    commonack("keys", "new", "--if-missing", root)
    commonack("keys", "device", "--key-file", root, "--id", "0x2a", device)
    assert load_key(device) == key.for_device(42)
    printed = commonack("keys", "device", "--key-file", root, "--id", 42).stdout
    assert printed == device.read_text()
    assert key.secret.hex() not in printed


@pytest.mark.parametrize(
    "command", ["basestation", "device", "bridge", "gateway", "check", "inspect 00", "keys device"]
)
def test_a_second_key_file_is_refused(command):
    result = commonack(*command.split(), "--key-file", "a.key", "--key-file=b.key", status=2)
    assert "--key-file is given more than once" in result.stderr


def test_a_key_file_flag_beats_its_variable_and_other_flags_may_be_repeated(key_file):
    command = "keys", "device", "--key-file", key_file, "--id"
    repeated = commonack(*command, 1, "--id", 2, env=with_variables(KEY_FILE="missing.key"))
    assert repeated.stdout == commonack(*command, 2).stdout
