"""Scenario files as people save and type them."""

import pytest

from commonack import InputError
from commonack.options.definitions import OPTIONS
from commonack.options.scenario import Scenario

CLEAN = 'ack_bits = 512\nuplink = "erasure:0.1"\narrivals = 2.5\n'


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "s.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Scenario(str(path), OPTIONS).values

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        "\n\nVersion = 1\n" + CLEAN.replace("\n", "\n\n").strip(),
        CLEAN.replace("ack_bits", "ACK-Bits"),
        CLEAN.replace("ack_bits", "--ack-bits"),
    ],
    ids=range(7),
)
def test_a_file_reads_the_same_however_it_was_saved(read, content):
    assert read(content) == {"ack_bits": "512", "uplink": "erasure:0.1", "arrivals": "2.5"}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("My experiment", "start a title or a note with #"),
        ("rounds =\xa05", "no-break space"),
        ("mqtt = mqtt://me:secret@host", "'mqtt = mqtt://...' is not valid TOML"),
        ("rounds: 5", "write name = value"),
        ("max_fp = 0,25", "write decimals with a point"),
        ("repair = True", "in lower case"),
        ("rounds = 5;", "leave out the semicolon"),
        ("scheme = le", "straight quotes"),
        ("scheme = “le”", "straight quotes"),
        ("listen = 127.0.0.1:17440", "straight quotes"),
        (r'traffic = "C:\data\t.csv"', "with / in place of"),
        ("reapir = true", "no option 'reapir'; did you mean repair?"),
        ("verison = 1", "did you mean version?"),
        ("Ack-Bits = 8", "ack_bits is set twice"),
        ("[station]", "put options at the top level"),
        ("version = 2", "reads version 1"),
    ],
)
def test_a_mistake_is_refused_with_its_line_and_cause(read, line, cause):
    with pytest.raises(InputError, match=r"s\.toml, line 4: ") as refusal:
        read(CLEAN + line)
    assert cause in str(refusal.value)


@pytest.mark.parametrize("part", ["a", '"a"', " 'a=,]' ", '"#"'])
@pytest.mark.parametrize("line", ["{} = 1", "[{}]", "[[{}]]", "x = {{{} = 1}}", "x = [{{{} = 1}}]"])
def test_a_long_dotted_name_is_refused_before_it_is_parsed(read, line, part):
    with pytest.raises(InputError, match="line 4: a dotted name has over 8 parts"):
        read(CLEAN + line.format(".".join([part] * 2000)))


def test_a_file_of_too_many_names_is_refused_before_it_is_parsed(read):
    with pytest.raises(InputError, match="limit of 10,000 names"):
        read("".join(f"[a{n}.b.c.d]\n" for n in range(3000)))


@pytest.mark.parametrize(
    "line",
    [
        "# {}",
        'network = "\\"{}"',
        "network = '{}'",
        'network = """\n"{}\n{}""""',
        "network = '''\n'{}\n{}''''",
        f"max_fp = {[0.5] * 50}",
        "[vary]\ndownlink.snr_db = [1.5, 2.5]",
    ],
    ids=range(7),
)
def test_other_dots_are_no_long_name(read, line):
    assert read(CLEAN + line.replace("{}", "a." * 50))["ack_bits"] == "512"
