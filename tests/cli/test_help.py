"""--help of every command."""

import re
import shlex

import click
import pytest
from click.testing import CliRunner

from commonack.options.option import HEADINGS
from commonack_cli.main import commonack
from tests import support


def with_subcommands(command, words=()):
    yield " ".join(words), command
    for name, one in getattr(command, "commands", {}).items():
        yield from with_subcommands(one, (*words, name))


COMMANDS = dict(with_subcommands(commonack))


def sections_of(name):
    result = CliRunner().invoke(commonack, [*name.split(), "--help"], prog_name="commonack")
    assert result.exit_code == 0
    return dict(re.findall(r"^(\w[\w ]*):\n((?:  .*\n)+)", result.output, re.MULTILINE))


def flags_in(text):
    return re.findall(r"^  (?:-\w, )?(--[\w-]+)", text, re.MULTILINE)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_is_listed_once_and_no_list_is_long(name):
    lists = [flags_in(text) for text in sections_of(name).values()]
    options = [one for one in COMMANDS[name].params if isinstance(one, click.Option)]
    expected = ["--help", *(option.opts[0] for option in options if not option.hidden)]
    assert sorted(flag for flags in lists for flag in flags) == sorted(expected)
    assert max(map(len, lists)) <= 11


@pytest.mark.parametrize(
    "name",
    ["run", "simulate", "plan", "basestation", "device", "bridge", "gateway", "check", "sweep"],
)
def test_the_common_options_come_first_and_the_others_in_named_groups(name):
    first, *groups, last = sections_of(name)
    assert (first, last) == ("Common options", "Examples")
    assert groups == [heading.title for heading in HEADINGS if heading.title in groups] != []


def test_every_command_is_listed_under_a_heading():
    listed = re.findall(r"^  (\w+)  ", "".join(sections_of("").values()), re.MULTILINE)
    assert sorted(listed) == sorted(commonack.commands)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_an_example_that_it_accepts(name):
    lines = [line.strip() for line in sections_of(name)["Examples"].splitlines()]
    assert all(line.startswith("# ") for line in lines[::2])
    for line in lines[1::2]:
        program, *words = shlex.split(line.rpartition("| ")[2])
        assert " ".join([program, *words]).startswith(f"commonack {name}")
        command = commonack
        while isinstance(command, click.Group):
            command = command.commands[words.pop(0)]
        command.make_context(name, [word for word in words if word != "--help"])


def simulated_examples():
    for name in ("run", "simulate"):
        for line in sections_of(name)["Examples"].splitlines()[1::2]:
            yield pytest.param(shlex.split(line)[2:], id=line.strip())


@pytest.mark.slow
@pytest.mark.parametrize("options", list(simulated_examples()))
def test_an_experiments_example_works_and_any_comparison_has_a_clear_winner(tmp_path, options):
    seed = [] if "--seed" in options else ["--seed", 1]
    printed = support.commonack("simulate", *options, *seed, "--json", cwd=tmp_path).stdout
    first, *others = support.json_lines(printed)
    rivals = [*others, *([first["lorawan"]] if "--lorawan" in options else [])]
    assert (first["failure_rate"] < 0.01, first["warnings"]) == (True, [])
    assert all(0.1 < rival["failure_rate"] < 0.9 for rival in rivals)
    assert (tmp_path / "run.html").exists() == ("--report" in options)
