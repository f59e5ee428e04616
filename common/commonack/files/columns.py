"""Choosing the columns of a user's file (docs/traffic.md, "How columns are chosen").

A reader states a `Need` for each thing that it wants, such as the time. Every column is then scored
by its name and by a sample of its values. The best one is taken. If two are equally good and say
different things, the file is refused, and the error shows how to name either.
"""

import difflib
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

from commonack.errors import InputError

# Some rows of a file: each column's values, under its name.
Sample = Mapping[str, Sequence[str]]
# What a user writes in place of a column's name, to say that the file has no such column.
NO_COLUMN = "none"
# The least likeness of a name that is suggested for a missing column.
_NEAR = 0.4
# The most columns that are examined although their names are unknown.
_MOST_GUESSES = 200
# The score of a name. `Fit` is added to it.
_OWN_NAME, _ALIAS = 2, 1


class Fit(IntEnum):
    """How well a column's values suit a role. Any numbers could be times, but dates plainly are."""

    NO = -2
    # As good as POSSIBLE, unless another column fits plainly.
    POOR = -1
    POSSIBLE = 0
    PLAIN = 1


class Candidate(NamedTuple):
    """A column, and the role that it may have."""

    name: str
    role: str


def _are_equal(sample: Sample, one: Candidate, other: Candidate) -> bool:
    return sample[one.name] == sample[other.name]


@dataclass(frozen=True)
class Need:
    """One thing that a reader needs of a file, which any of the `roles` supplies.

    Attributes:
        aliases: other programs' names, the best first, each with the roles that it may stand for.
        fit: judges a column's values. A column of unknown name counts only if they fit plainly.
        agree: whether two columns say the same, so that either will do.
        trusts_names: whether all columns that have a role's very name are taken, without judging.
    """

    roles: Sequence[str]
    aliases: Mapping[str, str] = field(default_factory=dict)
    required: bool = True
    fit: Callable[[Sample, Candidate], Fit] = lambda sample, column: Fit.POSSIBLE
    agree: Callable[[Sample, Candidate, Candidate], bool] = _are_equal
    trusts_names: bool = True

    @cached_property
    def spellings(self) -> dict[str, list[str]]:
        """The roles for each known name, in the form that `bare` gives it, the best first."""
        spellings: dict[str, list[str]] = {}
        for name, roles in [*zip(self.roles, self.roles, strict=True), *self.aliases.items()]:
            spellings.setdefault(bare(name), roles.split())
        return spellings

    def knows(self, name: str) -> bool:
        return bare(name) in self.spellings


class Chosen(NamedTuple):
    """The column that the user has named for each role, and the text that leads up to that list."""

    names: Mapping[str, str] = {}
    prefix: str = ""

    def of(self, need: Need) -> dict[str, str]:
        return {role: self.names[role] for role in need.roles if role in self.names}

    def advise(self, columns: Iterable[Candidate]) -> str:
        """What to type so that any one of these columns is chosen as well."""
        lists = ({**self.names, role: name}.items() for name, role in columns)
        texts = (",".join(f"{role}={name[:60]}" for role, name in pairs) for pairs in lists)
        # Quoted for a shell, where a name has spaces or brackets.
        quoted = (f'"{text}"' if re.search(r"[^\w,=.:/-]", text) else text for text in texts)
        return " or ".join(self.prefix + text for text in quoted)


NONE_CHOSEN = Chosen()


def parse_chosen(text: str, needs: Sequence[Need], prefix: str) -> Chosen:
    """Read `role=name,...`, which may be empty. Raises InputError."""
    roles = [role for need in needs for role in need.roles]
    names: dict[str, str] = {}
    # A name may hold a comma, so only one before the next `role=` separates.
    for part in re.split(r",(?=\s*[\w-]+\s*=)", text.strip(" ,")) if text else ():
        typed, _, name = (piece.strip() for piece in part.partition("="))
        role = normalise(typed)
        if not name:
            problem = f"{part!r} names no column; write it like time=A,device=B,payload=C"
        elif role not in roles:
            problem = f"{typed!r} is none of {', '.join(roles)}"
        elif role in names:
            problem = f"{role} is given twice"
        else:
            names[role] = name
            continue
        raise InputError(problem, option="columns")
    return Chosen(names, prefix)


def choose_columns(
    path: object, sample: Sample, needs: Sequence[Need], chosen: Chosen, lack: str
) -> dict[str, str]:
    """The column for each role that the file supplies. Raises InputError.

    `lack` stands between the path and the list of any missing columns, in the error.
    """
    stated = {role: spelling_in(sample, name) for role, name in chosen.names.items()}
    found: dict[str, str] = {}
    unmet = []
    for need in needs:
        if wanted := chosen.of(need):
            own = {role: stated[role] for role in wanted if stated[role]}
            is_met = all(stated[role] or name == NO_COLUMN for role, name in wanted.items())
        else:
            taken = {*stated.values(), *found.values()}
            # A column that is named for another purpose is no candidate, whatever its values.
            free = [
                name
                for place, name in enumerate(sample)
                if need.knows(name)
                or (place < _MOST_GUESSES and not any(n.knows(name) for n in needs))
                if name not in taken or normalise(name) in need.roles
            ]
            own, is_met = _best(path, sample, free, need, chosen), True
        found |= own
        if not is_met or (need.required and not own):
            unmet.append(need)
    if unmet:
        missing = describe_missing(list(sample), unmet, chosen)
        problem = f"{path} {lack} {missing}, and has {', '.join(sample)[:120]!r}"
        if chosen.prefix and not chosen.of(unmet[0]):
            example = chosen.advise([Candidate("NAME", unmet[0].roles[0])])
            problem += f"; give a column's name or number, as in {example}"
        raise InputError(problem)
    return found


def _best(
    path: object, sample: Sample, names: Sequence[str], need: Need, chosen: Chosen
) -> dict[str, str]:
    """The best of these columns for a need, under its role. Raises InputError if two are."""
    own = {role: name for role in need.roles if (name := spelling_in(names, role))}
    if own and need.trusts_names:
        return own
    fits = {}
    for name in names:
        columns = [Candidate(name, role) for role in need.spellings.get(bare(name), need.roles[:1])]
        fit, column = max((need.fit(sample, column), column) for column in columns)
        fits[column] = fit
    poor = Fit.NO if Fit.PLAIN in fits.values() else Fit.POSSIBLE
    scores = {}
    for column, fit in fits.items():
        # A path such as gateway.time may well be the time of something else.
        if bare(column.name) == bare(column.role) and "." not in column.name.rstrip("."):
            scores[column] = _OWN_NAME + (Fit.POSSIBLE if fit == Fit.POOR else fit)
        else:
            scores[column] = _ALIAS * need.knows(column.name) + (poor if fit == Fit.POOR else fit)
    top = max(scores.values(), default=0)
    if top <= 0:
        # Reading a column that has the right name and the wrong values gives the clearest error.
        known = [column for column in scores if need.required and need.knows(column.name)]
        return own or {role: name for name, role in known[:1]}
    order = {spelling: place for place, spelling in enumerate(need.spellings)}
    best, *rivals = sorted(
        (column for column, score in scores.items() if score == top),
        key=lambda column: order.get(bare(column.name), len(order)),
    )
    if rival := next((one for one in rivals if not need.agree(sample, best, one)), None):
        raise InputError(
            f"{path} has two columns that could be the {need.roles[0]}, {best.name[:60]!r} and "
            f"{rival.name[:60]!r}; choose with {chosen.advise([best, rival])}"
        )
    return {best.role: best.name}


def mostly(test: Callable[[str], object], values: Iterable[str]) -> bool:
    """Whether over half of the values that aren't blank pass, since a file may have stray rows."""
    verdicts = [bool(test(text)) for text in map(str.strip, values) if text]
    return 2 * sum(verdicts) > len(verdicts)


def describe_missing(names: Sequence[str], unmet: Sequence[Need], chosen: Chosen) -> str:
    """Each missing column, with the name that is nearest to it."""

    def describe(need: Need) -> str:
        wanted = [name for name in chosen.of(need).values() if not spelling_in(names, name)]
        # A role such as time_ms is a form of the first, and not worth naming.
        roles = [role for role in need.roles if not role.startswith(need.roles[0] + "_")]
        near = nearest(names, wanted or [*need.roles, *need.aliases], _NEAR)
        hint = f" (the nearest is {near[:60]!r})" if near else ""
        return (" and ".join(wanted) or " or ".join(roles)) + hint

    return ", and ".join(map(describe, unmet))


def nearest(names: Sequence[str], wanted: Sequence[str], least: float) -> str:
    """The name that is most like a wanted one, or "" if no likeness is `least`, out of 1."""
    likenesses = [
        (difflib.SequenceMatcher(None, bare(name[:60]), bare(other[:60])).ratio(), name)
        for name in names[:_MOST_GUESSES]
        for other in wanted
    ]
    likeness, name = max(likenesses, key=lambda pair: pair[0], default=(0, ""))
    return name if likeness >= least else ""


def normalise(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name.strip(' "\t\xa0').casefold())


def spelling_in(names: Iterable[str], wanted: str) -> str:
    """The file's spelling of a name, or "". An exact match wins over one in another case."""
    if wanted in names:
        return wanted
    return next((name for name in names if normalise(name) == normalise(wanted)), "")


def bare(name: str) -> str:
    """The letters and digits of a name's last dotted part, so that `Dev EUI` equals `a.devEui`."""
    return re.sub(r"[\W_]", "", name.rstrip(".").rpartition(".")[2].casefold().replace("μ", "u"))
