"""`public_api.txt` pins what is public. Add to it; never change or remove a line."""

import dataclasses
import inspect
import re
from pathlib import Path

import typer

import mcbrl_models
import mcbrl_ppl
from mcbrl_ppl._cli.messages import app

HERE = Path(__file__).parent


def parameters(name, function):
    """A line for each, so that a new optional argument adds a line and changes none."""
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name != "self" and parameter.name[0] != "_":
            position = "keyword" if parameter.kind == parameter.KEYWORD_ONLY else place
            default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
            default = re.sub("<function .*>", "a function", default)
            yield f"{name}({position}: {parameter.name}{default})"


def public_lines():
    for module in (mcbrl_ppl, mcbrl_models):
        for short in module.__all__:
            name, thing = f"{module.__name__}.{short}", getattr(module, short)
            yield name
            if inspect.isclass(thing) and issubclass(thing, Exception):
                continue
            is_result = dataclasses.is_dataclass(thing) and short not in ("Sparse", "PacBound")
            yield from () if is_result else parameters(name, thing)
            if inspect.isclass(thing):
                for member in sorted({*dir(thing), *getattr(thing, "__dataclass_fields__", ())}):
                    if member[0] != "_" and not (
                        issubclass(thing, tuple) and hasattr(tuple, member)
                    ):
                        yield f"{name}.{member}"
                        if inspect.isfunction(getattr(thing, member, None)):
                            yield from parameters(f"{name}.{member}", getattr(thing, member))
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"mcbrl {name} {option.opts[0]}" for option in command.params)


def test_the_public_names_signatures_and_flags_are_pinned():
    assert set(public_lines()) == set((HERE / "public_api.txt").read_text().splitlines())


def test_the_reference_lists_every_public_name():
    listed = set(
        re.findall(r"`(\w+)", (HERE.parent / "docs" / "api.md").read_text(encoding="utf-8"))
    )
    assert {*mcbrl_ppl.__all__, *mcbrl_models.__all__} <= listed
