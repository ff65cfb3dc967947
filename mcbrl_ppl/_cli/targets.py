"""What a command's first argument names: a built-in prior, a user's prior, or a world's file."""

import ast
import inspect
import re
import sys
import types
from collections.abc import Callable, Mapping
from functools import partial
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, TypeAlias

from mcbrl_ppl._inference.conditioning import condition_on
from mcbrl_ppl._io.worlds import load_world
from mcbrl_ppl._logs.log import Log, read_log
from mcbrl_ppl._model.world import World
from mcbrl_ppl._support.disk import file_error
from mcbrl_ppl._support.errors import MCBRLError, unknown

_GROUP = "mcbrl_ppl.priors"

Prior: TypeAlias = Callable[..., Any] | Mapping[Any, World]  # a model, or named worlds


def find_log(
    path: Path | None,
    columns: list[str] | None,
    sheet: str | None,
    day_first: bool | None,
    period: str | None,
    idle: str | None,
) -> Log | None:
    if path is None:
        if columns or any(given is not None for given in (sheet, day_first, period, idle)):
            raise MCBRLError(
                "--column, --sheet, --day-first, --period and --idle say how to read --log. Give "
                "it too."
            )
        return None
    names: dict[str, list[str]] = {}
    for text in columns or ():
        role, equals, name = text.partition("=")
        if not equals:
            raise MCBRLError(f"--column takes ROLE=NAME, such as unit=Lake, not {text!r}.")
        names.setdefault(role, []).append(name)
    given = {
        role: own if role == "unit" and own[1:] else own[-1] or None for role, own in names.items()
    }
    return read_log(
        path,
        columns=given,
        sheet=sheet,
        day_first=day_first,
        period=period and _value(period),
        idle=idle,
    )


def find_prior(target: str, log: Log | None, args: list[str]) -> Prior:
    built_in = entry_points(group=_GROUP)
    path, _, name = target.rpartition(":")
    if target in built_in.names:
        model = built_in[target].load()
    elif path.lower().endswith(".py"):
        model = _load_function(Path(path), name)
    elif target.lower().endswith(".py"):
        raise MCBRLError(f"Name the model too, as in {target}:MODEL.")
    elif Path(target).is_file():
        raise MCBRLError(
            f"{target} is not a prior. For a .pomdp or POMDPX file, use: mcbrl solve {target}"
        )
    else:
        raise MCBRLError(
            f"{unknown('built-in prior', target, sorted(built_in.names))} Or give FILE.py:MODEL."
        )
    if not callable(model):
        if log is not None or args:
            raise MCBRLError(f"--log and --arg need a model, but {target} is a dict of worlds.")
        return model
    if args:
        model = _with_arguments(model, args)
    return model if log is None else condition_on(model, log)


def find_baselines(targets: list[str]) -> dict[str, Any]:
    """A function goes by its own name, and a file of rules by the file's."""
    found: dict[str, Any] = {}
    for target in targets:
        path, _, name = target.rpartition(":")
        is_function = path.lower().endswith(".py")
        if target.lower().endswith(".py"):
            raise MCBRLError(f"Name the function too, as in {target}:FUNCTION.")
        name = name if is_function and name not in found else target
        found[name] = (
            _load_function(Path(path), target.rpartition(":")[2]) if is_function else Path(target)
        )
    return found


def is_table(target: str) -> bool:
    """Whether this may name a long table of worlds, which can have any other suffix."""
    path, is_built_in = Path(target), target in entry_points(group=_GROUP).names
    is_other = is_built_in or path.suffix.lower() in (".py", ".pomdp", ".pomdpx", ".xml")
    return not is_other and (path.is_file() or path.suffix.lower() in (".csv", ".xlsx", ".gz"))


def refuse_options(reason: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise MCBRLError(f"--{name} {reason}")


def find_prior_or_world(
    target: str, log: Log | None, args: list[str], discount: float | None, horizon: int | None
) -> Prior | World:
    is_world_file = Path(target).is_file() and not target.lower().endswith(".py")
    if is_world_file and log is not None:
        raise MCBRLError(f"--log needs a prior to condition, but {target} is one known world.")
    if is_world_file and args:
        raise MCBRLError(f"--arg needs a model, but {target} is one known world.")
    if is_world_file:
        return load_world(target, discount=discount, horizon=horizon)
    for name, value in (("discount", discount), ("horizon", horizon)):
        if value is not None:
            raise MCBRLError(f"--{name} is for model files. A prior states its own {name}.")
    return find_prior(target, log, args)


def _with_arguments(model: Callable[..., Any], args: list[str]) -> Callable[..., Any]:
    given: dict[str, Any] = {}
    parameters = inspect.signature(model).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    for argument in args:
        name, equals, text = argument.partition("=")
        if not equals or name in given:
            raise MCBRLError(f"--arg takes NAME=VALUE, once for each name, not {argument!r}.")
        if name not in parameters and not takes_any:
            if not parameters:
                raise MCBRLError(f"The model takes no arguments, so it cannot be given {name!r}.")
            raise unknown("argument of the model named", name, parameters)
        given[name] = _value(text)
    return partial(model, **given)


def stated_state(text: str | None) -> Any:
    """A label, or a dict from NAME=VALUE,NAME=VALUE."""
    if text is None or not re.match(r"\s*[^\W\d]\w*\s*=", text):
        return text and _value(text)
    parts = (part.partition("=") for part in re.split(r",(?=\s*\w+\s*=)", text))
    return {name.strip(): _value(value.strip()) for name, _, value in parts}


def _value(text: str) -> Any:
    """A Python literal, or else the text itself. "false" must not become a text that is true."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        return text


def _load_function(path: Path, name: str) -> Any:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise file_error(path, None, f"cannot be read ({error.strerror}).") from None
    # As when Python runs a script, its neighbours can be imported; but nothing is written there.
    sys.path.insert(0, str(path.resolve().parent))
    sys.dont_write_bytecode = True
    module = sys.modules["mcbrl_user_prior"] = types.ModuleType("mcbrl_user_prior")
    module.__file__ = str(path.resolve())
    exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    found = getattr(module, name, None)
    if not callable(found) and not isinstance(found, Mapping):
        functions = [
            key for key, value in vars(module).items() if callable(value) and key[0] != "_"
        ]
        raise unknown(f"function in {path} named", name, functions)
    return found
