"""Finding the columns that a reader needs among a file's names for them."""

import difflib
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from commonack.errors import InputError

# The file's name for each role that the user has named, as in --columns.
Chosen = Mapping[str, str]
NONE_CHOSEN: Chosen = {}
# The least likeness of a name that is suggested for a missing column.
_NEAR = 0.4


class MissingColumnsError(InputError):
    """A file lacks a column. A reader whose columns can be named may add how to do that."""


class Need(NamedTuple):
    """One thing that a reader needs of a file, which any of the `roles` supplies.

    A column has a role if that is its name. Failing that, `aliases` gives the role for each name
    that other programs use, the best first.
    """

    roles: Sequence[str]
    aliases: Mapping[str, str] = {}
    required: bool = True

    def find(self, names: Sequence[str], chosen: Chosen, *, loosely: bool) -> dict[str, str]:
        """The name for each role that these names supply. Aliases count only if `loosely`."""
        if named := {role: chosen[role] for role in self.roles if role in chosen}:
            found = {role: _named(names, name) for role, name in named.items()}
            return found if all(found.values()) else {}
        found = {role: name for role in self.roles if (name := _named(names, role))}
        if found or not loosely:
            return found
        spellings = {_bare(name): name for name in reversed(names)}
        for alias, role in [*zip(self.roles, self.roles, strict=True), *self.aliases.items()]:
            if _bare(alias) in spellings:
                return {role: spellings[_bare(alias)]}
        return {}


def find_columns(
    names: Sequence[str], needs: Sequence[Need], chosen: Chosen, *, loosely: bool = True
) -> tuple[dict[str, str], list[Need]]:
    """The name for each role that was found, and the required needs that are unmet."""
    found = [need.find(names, chosen, loosely=loosely) for need in needs]
    unmet = [need for need, some in zip(needs, found, strict=True) if need.required and not some]
    return {role: name for some in found for role, name in some.items()}, unmet


def describe_missing(names: Sequence[str], unmet: Sequence[Need], chosen: Chosen) -> str:
    """Each missing column, with the name that is nearest to it."""

    def describe(need: Need) -> str:
        named = [chosen[role] for role in need.roles if role in chosen]
        wanted = [name for name in named if not _named(names, name)]
        # A role such as time_ms is a form of the first, and not worth naming.
        roles = [role for role in need.roles if not role.startswith(need.roles[0] + "_")]
        like = wanted if named else [*need.roles, *need.aliases]
        scores = [(_likeness(name, other), name) for name in names[:200] for other in like]
        score, nearest = max(scores, key=lambda pair: pair[0], default=(0, ""))
        hint = f" (the nearest is {nearest[:60]!r})" if score >= _NEAR else ""
        return (" and ".join(wanted) or " or ".join(roles)) + hint

    return ", and ".join(map(describe, unmet))


def note_aliases(found: Mapping[str, str], chosen: Chosen) -> list[str]:
    """A note for each column that was taken under another name than its role's, unasked."""
    aliased = [(r, n) for r, n in found.items() if r not in chosen and normalise(n) != r]
    return [f"{name[:60]} is taken as {role}" for role, name in aliased]


def parse_chosen(text: str, needs: Sequence[Need]) -> Chosen:
    """Read `role=name,...`. Raises InputError."""
    roles, chosen = [role for need in needs for role in need.roles], {}
    # A name may hold a comma, so only one before the next `role=` separates.
    for part in re.split(r",(?=\s*[\w-]+\s*=)", text.strip(" ,")):
        typed, _, name = (piece.strip() for piece in part.partition("="))
        if not name:
            problem = f"{part!r} names no column; write it like time=A,device=B,payload=C"
        elif (role := normalise(typed)) not in roles:
            problem = f"{typed!r} is none of {', '.join(roles)}"
        elif role in chosen:
            problem = f"{role} is given twice"
        else:
            chosen[role] = name
            continue
        raise InputError(problem, option="columns")
    return chosen


def normalise(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name.strip(' "\t\xa0').casefold())


def _named(names: Sequence[str], wanted: str) -> str:
    """The name as the file has it, or "". Letter case counts only between rival names."""
    if wanted in names:
        return wanted
    return next((name for name in names if normalise(name) == normalise(wanted)), "")


def _bare(name: str) -> str:
    """The letters and digits of a name's last dotted part, so that `Dev EUI` equals `a.devEui`."""
    return re.sub(r"[\W_]", "", name.rstrip(".").rpartition(".")[2].casefold().replace("μ", "u"))


def _likeness(name: str, other: str) -> float:
    return difflib.SequenceMatcher(None, _bare(name[:60]), _bare(other[:60])).ratio()
