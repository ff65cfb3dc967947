"""What a command's first argument names: a built-in prior, a user's prior, or a world's file."""

import sys
import types
from collections.abc import Callable
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from mcbrl_ppl._files.log_reader import read_log
from mcbrl_ppl._files.worlds import load_world
from mcbrl_ppl._priors.conditioning import condition_on
from mcbrl_ppl._support.disk import file_error
from mcbrl_ppl._support.errors import MCBRLError, unknown
from mcbrl_ppl._worlds.world import World

_GROUP = "mcbrl_ppl.priors"


def find_prior(target: str, log: Path | None) -> Callable[..., Any]:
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
    return model if log is None else condition_on(model, read_log(log))


def find_prior_or_world(
    target: str, log: Path | None, discount: float | None, horizon: int | None
) -> Callable[..., Any] | World:
    is_world_file = Path(target).is_file() and not target.lower().endswith(".py")
    if is_world_file and log is not None:
        raise MCBRLError(f"--log needs a prior to condition, but {target} is one known world.")
    if is_world_file:
        return load_world(target, discount=discount, horizon=horizon)
    for name, value in (("discount", discount), ("horizon", horizon)):
        if value is not None:
            raise MCBRLError(f"--{name} is for model files. A prior states its own {name}.")
    return find_prior(target, log)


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
    if not callable(getattr(module, name, None)):
        functions = [
            key for key, value in vars(module).items() if callable(value) and key[0] != "_"
        ]
        raise unknown(f"function in {path} named", name, functions)
    return getattr(module, name)
