"""The layout of --help: named groups with the common options first, and then examples."""

from collections.abc import Mapping, Sequence
from typing import Any

import click

from commonack.options.definitions import OPTIONS
from commonack.options.option import HEADINGS

_COMMON, _GENERAL = "Common options", "General"
# The widest column of option names. A longer name gets its own line, above its description.
_WIDEST_NAME = 26


class GroupedHelp(click.Command):
    """A command whose --help lists its options under headings, and ends with examples.

    `examples` holds command lines, each after a # comment that says what it does. `common` names
    the options to list first, separated by spaces. A command with only a few options omits
    `common`, and gets one plain list.
    """

    def __init__(self, *arguments: Any, examples: str, common: str = "", **more: Any) -> None:
        super().__init__(*arguments, **more)
        self.examples = examples
        self.common = common.split()

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows = {
            parameter.name or "": row
            for parameter in self.get_params(ctx)
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx))
        }
        sections: dict[str, list[tuple[str, str]]]
        if self.common:
            sections = {_COMMON: [rows.pop(name) for name in self.common]}
            sections |= {heading.title: [] for heading in HEADINGS}
            for name in (name for name in OPTIONS if name in rows):
                sections[OPTIONS[name].heading.title].append(rows.pop(name))
            # --scenario and --help, which are in no group.
            sections[_GENERAL] += rows.values()
        else:
            sections = {"Options": list(rows.values())}
        _write_sections(formatter, sections)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        _write_examples(formatter, self.examples)


class CommandGroups(click.Group):
    """A command whose subcommands are listed under headings, in the order given."""

    def __init__(
        self,
        *arguments: Any,
        groups: Mapping[str, Sequence[click.Command]],
        examples: str,
        **more: Any,
    ) -> None:
        more["commands"] = [command for commands in groups.values() for command in commands]
        super().__init__(*arguments, **more)
        self.groups = groups
        self.examples = examples

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections = {
            heading: [(one.name or "", one.get_short_help_str(limit=100)) for one in commands]
            for heading, commands in self.groups.items()
        }
        _write_sections(formatter, sections)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        _write_examples(formatter, self.examples)


def _write_sections(
    formatter: click.HelpFormatter, sections: Mapping[str, Sequence[tuple[str, str]]]
) -> None:
    # Pad every name alike, so that the descriptions of all sections start in one column.
    width = min(max(len(name) for rows in sections.values() for name, _ in rows), _WIDEST_NAME)
    for heading, rows in sections.items():
        if rows:
            with formatter.section(heading):
                formatter.write_dl([(name.ljust(width), text) for name, text in rows], width)


def _write_examples(formatter: click.HelpFormatter, examples: str) -> None:
    with formatter.section("Examples"):
        for line in filter(None, examples.splitlines()):
            # Not wrapped, so that a command can be copied as one line.
            formatter.write(f"{'':{formatter.current_indent}}{line}\n")
