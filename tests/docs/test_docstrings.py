"""Each public name says what it takes and gives, and has an example that runs."""

import dataclasses
import doctest
import inspect
import re

import pytest

import mcbrl_models
import mcbrl_ppl

THINGS = {
    name: getattr(module, name) for module in (mcbrl_ppl, mcbrl_models) for name in module.__all__
}


def members(thing):
    """Without a method that only overrides one of a public class, whose docstring it inherits."""
    for name, member in vars(thing).items() if inspect.isclass(thing) else ():
        is_public = name[0] != "_" and (
            callable(getattr(thing, name)) or isinstance(member, property)
        )
        if is_public and (
            member.__doc__ or not any(hasattr(base, name) for base in thing.__bases__)
        ):
            yield getattr(thing, name)


def explained(text):
    entries = re.findall(r"^    ([\w*, ]+):", text, re.MULTILINE)
    return {name.strip(" *") for entry in entries for name in entry.split(",")}


def inputs(thing):
    if dataclasses.is_dataclass(thing):
        return {field.name for field in dataclasses.fields(thing) if field.name[0] != "_"}
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return set()
    return {name for name in inspect.signature(thing).parameters if name[0] != "_"} - {"self"}


@pytest.mark.parametrize("name", THINGS)
def test_it_explains_its_arguments_and_its_result(name):
    for thing in (THINGS[name], *members(THINGS[name])):
        text = inspect.cleandoc(thing.__doc__ or "")
        assert text, getattr(thing, "fget", thing)
        if not isinstance(thing, property):
            assert inputs(thing) - explained(text) == set(), thing
            assert ">>> " in text, thing
        if inspect.isfunction(thing) and thing.__annotations__["return"] not in (None, "None"):
            assert "Returns:" in text, thing


@pytest.mark.parametrize("name", THINGS)
def test_its_examples_give_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for thing in (THINGS[name], *members(THINGS[name])):
        runner.run(parser.get_doctest(inspect.cleandoc(thing.__doc__), {}, name, None, None))
    assert (runner.failures, runner.tries > 0) == (0, True)
