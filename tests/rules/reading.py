"""Reads a printed rulebook, and follows it. It shares no code with the library."""

import json
import re

import numpy as np

ATOM = r'"(?:[^"\\]|\\.)*"|[^\s,{}:]+'


def value(text):
    if text in ("True", "False", "None"):
        return {"True": True, "False": False, "None": None}[text]
    try:
        return json.loads(text)
    except ValueError:
        return text


def amount(text, known):
    """A name, a value, or a sum of them."""
    first, *rest = re.split(r" ([+−]) ", text) if text[0] != '"' else [text]
    terms = [known[term] if term in known else value(term) for term in (first, *rest[1::2])]
    if None in terms or not rest:
        return terms[0]
    return terms[0] + sum(
        t if sign == "+" else -t for sign, t in zip(rest[::2], terms[1:], strict=True)
    )


def holds(test, known):
    if found := re.fullmatch(r"(.+?) (in|not in|≠) \{?(.*?)\}?", test):
        listed = [value(atom) for atom in re.findall(ATOM, found[3])]
        return (amount(found[1], known) in listed) == (found[2] == "in")
    parts = re.split(" (≤|≥|=) ", test)
    if len(parts) == 3 and parts[1] == "=":
        return amount(parts[0], known) == value(parts[2])
    numbers = [amount(part, known) for part in parts[::2]]
    return None not in numbers and numbers == sorted(numbers, reverse=parts[1] == "≥")


def parse(text):
    modes = {}
    for line in text.splitlines():
        if line.startswith("Mode "):
            actions, switches = modes[line.split()[1]] = [], []
            continue
        when, then = re.fullmatch(r'  ((?:"[^"]*"|[^:"])+): +(.+?)(?:  # tie.*)?', line).groups()
        tests = when.removeprefix("if ").split(" and ") if when.startswith("if ") else []
        (switches if then == "stay" or then.startswith("go to mode") else actions).append(
            (tests, then)
        )
    return modes


def first(rules, known):
    return next(
        (then for tests, then in rules if all(holds(test, known) for test in tests)), "stay"
    )


def worth(text, world, start, steps, hidden=()):
    """The exact value of following the text for so many steps of a step function's world."""
    modes, total = parse(text), 0.0
    runs = {("A", start, None): 1.0}
    for step in range(steps):
        after = {}
        for (mode, state, seen), chance in runs.items():
            known = {k: v for k, v in state._asdict().items() if k not in hidden}
            known |= {"observation": seen, "steps_left": (world.horizon or 0) - step}
            name, formula = first(modes[mode][0], known).split(" = ", 1)
            action = min(world.actions, key=lambda a: distance(a, amount(formula, known)))
            assert distance(action, amount(formula, known)) < 1e-8
            for outcome in world.outcomes(state, action):
                total += world.discount**step * chance * outcome.chance * outcome.reward
                later = {
                    f"{k} after": v for k, v in outcome.state._asdict().items() if k not in hidden
                }
                earlier = {f"{k} before": v for k, v in known.items()}
                then = first(
                    modes[mode][1],
                    earlier | later | {name: action, "observation": outcome.observation},
                )
                key = (
                    mode if then == "stay" else then.split()[-1],
                    outcome.state,
                    outcome.observation,
                )
                after[key] = after.get(key, 0.0) + chance * outcome.chance * (not outcome.done)
        runs = {key: chance for key, chance in after.items() if chance > 0}
    return total


def distance(one, other):
    return float(one != other) if isinstance(one, str) else np.abs(one - other)
