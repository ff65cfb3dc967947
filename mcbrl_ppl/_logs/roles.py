"""What each column of a log is for, by its name."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from mcbrl_ppl._model.spec import ModelSpec
from mcbrl_ppl._support.errors import MCBRLError

# Each role's names, the preferred one first. Case, spaces and punctuation are dropped.
_NAMES = {
    "action": "action actions act actiontaken decision",
    "observation": "observation obs observations",
    "next_observation": "nextobservation nextobs nextobservations newobs obsnext observationnext",
    "state": "state states currentstate",
    "next_state": "nextstate nextstates newstate tostate stateafter statenext",
    "ended": "ended",
    "terminated": "terminated terminal terminals isterminal",
    "done": "done dones isdone",
    "truncated": "truncated timeout timeouts",
    "episode": "episode episodes ep trajectory traj rollout",
    "unit": "unit",
    "year": "year yr years yrs",
    "date": "date datetime timestamp",
    "step": "step timestep t period round",
}
# These often mean something else, so their cells have to bear the guess out.
LIKELY_UNITS = (
    "run machine device asset vehicle subject patient participant individual site store shop lake "
    "farm plot env seed id"
)
LIKELY_TIMES = "season", "quarter", "month", "week", "day", "time", "hour", "visit"
_OTHER_NAMES = {"visit": ["wave", "cycle"]}  # beside each one's plural
_NUMBERED = re.compile(r"(?<=..)(id|no|nr|num|number|index|idx|name)$")
_NEXT = "next{}", "{}next", "new{}", "{}after", "to{}"
_PREVIOUS = "prev{}", "previous{}", "{}prev", "{}before", "from{}", "old{}"
ROLES = (*_NAMES, "time")
Renaming: TypeAlias = Sequence[tuple[str, str | None]]  # (role, name), as `columns` gives them


class Roles(NamedTuple):
    """The position in the header of each column that has a role."""

    of: dict[str, int]  # a key of `_NAMES`, or one of `LIKELY_TIMES`
    variables: list[int]  # of all the visible variables in their order, or none
    next_variables: list[int]
    units: list[int]  # named as such, by the header or by the user
    likely_units: list[int]
    chosen: list[int]  # by the user, whose word needs no bearing out
    left_out: list[int]  # likewise
    has_reward: bool

    @property
    def taken(self) -> set[int]:
        return {*self.of.values(), *self.variables, *self.next_variables, *self.units}

    def is_complete(self, spec: ModelSpec | None) -> bool:
        """Whether columns hold what was seen and, unless the world has only one, the action."""
        shows = self.of.keys() & {"observation", "next_observation", "state", "next_state"}
        acts = "action" in self.of or (spec is not None and len(spec.actions) == 1)
        return acts and bool(shows or self.variables or self.next_variables)


def key_of(name: str) -> str:
    name = re.sub(r"^([^'’′]+)['’′]$", r"\1 next", name)  # state'
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def roles_of(header: Sequence[str], columns: Renaming, spec: ModelSpec | None) -> Roles:
    """A world's own names come before ours."""
    keys, chosen = _renamed(header, columns)
    # A unit of measure, as in "Stock (t)", is dropped only if no column has the bare name.
    bare = [key_of(re.sub(r"[(\[].*[)\]]\s*$", "", name)) for name in header]
    free = dict.fromkeys(range(len(header)))

    def find(*names: str, is_numbered: bool = False) -> int | None:
        for pool in (chosen, free):
            for name in names:
                for own in (keys, bare):
                    found = [
                        at for at in pool
                        if at in free and keys[at] and (own is keys or at not in chosen)
                        and name in (own[at], is_numbered and _NUMBERED.sub("", own[at]))
                    ]  # fmt: skip
                    if found:
                        free.pop(at := min(found, key=lambda at: own[at] != name))
                        return at
        return None

    def find_all(forms: Sequence[str]) -> list[int]:
        visible = spec.visible_names if spec else ()
        found = [find(*(form.format(key_of(name)) for form in forms)) for name in visible]
        if None not in found:
            return [at for at in found if at is not None]
        free.update({at: None for at in found if at is not None})
        return []

    variables, next_variables = find_all(["{}"]), find_all(_NEXT)
    if previous := find_all(_PREVIOUS):
        variables, next_variables = previous, next_variables or variables
    own_name = spec.action_name if spec else None
    names = {role: words.split() for role, words in _NAMES.items()}
    names["action"][1:1] = [key_of(own_name)] if own_name else []
    numbered = "episode", "unit", "step"
    found = {role: find(*own, is_numbered=role in numbered) for role, own in names.items()}
    for role, words in (("state", ["state"]), ("observation", ["observation", "obs"])):
        after = found[f"next_{role}"]
        if found[role] is None or after is None:
            at = find(*(form.format(word) for form in _PREVIOUS for word in words))
            if at is not None:
                found[role], found[f"next_{role}"] = at, found[role] if after is None else after
    found |= {
        name: find(name, f"{name}s", *_OTHER_NAMES.get(name, ()), is_numbered=name == "visit")
        for name in LIKELY_TIMES
    }
    stated = [found.pop("unit"), *(at for at in chosen if keys[at] == "unit" and at in free)]
    units = [find(name, is_numbered=True) for name in LIKELY_UNITS.split()]
    of = {role: at for role, at in found.items() if at is not None}
    if of.get("time") in chosen:
        of["date"] = of.pop("time")
    left_out = [at for at, name in enumerate(header) if key_of(name) and not keys[at]]
    likely = [at for at in units if at is not None]
    named = sorted(at for at in stated if at is not None)
    return Roles(of, variables, next_variables, named, likely, chosen, left_out, "reward" in keys)


def _renamed(header: Sequence[str], columns: Renaming) -> tuple[list[str], list[int]]:
    """The header's keys once `columns` has had its say, and the columns that it named."""
    keys, chosen = [key_of(name) for name in header], []
    written = {key: at for at, key in reversed(list(enumerate(keys)))}
    for role, name in columns:
        if name is not None and key_of(name) not in written:  # given as pandas' rename takes it
            role, name = name, role
        if name is None and key_of(role) in written:
            keys[written[key_of(role)]] = ""
        elif name is not None and key_of(name) in written:
            keys[written[key_of(name)]] = key_of(role)
            chosen.append(written[key_of(name)])
    return keys, chosen


def unmatched(header: Sequence[str], columns: Renaming) -> list[str]:
    """The names in `columns` that this header lacks."""
    keys = {key_of(name) for name in header}
    pairs = ((role, role if name is None else name) for role, name in columns)
    return [name for role, name in pairs if not keys & {key_of(role), key_of(name)}]


def require_known_roles(columns: Renaming, spec: ModelSpec) -> None:
    names = [*spec.variables.visible, spec.variables.action or ""] if spec.variables else []
    known = {key_of(role) for role in (*ROLES, *LIKELY_TIMES, *" ".join(_NAMES.values()).split())}
    known |= {form.format(key_of(name)) for name in names for form in ("{}", *_NEXT, *_PREVIOUS)}
    for role, name in columns:
        if name is not None and not known & {key_of(role), key_of(name)}:
            choices = ", ".join([*ROLES, *filter(None, names)])
            raise MCBRLError(f"columns gives {name!r} the role {role!r}. The roles are: {choices}.")
