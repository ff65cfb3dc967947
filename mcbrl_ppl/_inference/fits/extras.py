"""The readers of other projects, which are installed only with our optional extras."""

import importlib
from typing import Any

from mcbrl_ppl._support.disk import file_error


def optional_reader(path: str, extra: str, module: str, *needed: str) -> Any:
    """The module that reads this file, once it and those that it needs have been imported."""
    try:
        modules = [importlib.import_module(name) for name in (module, *needed)]
    except ImportError as error:
        advice = f"Install it with: pip install 'mcbrl-ppl[{extra}]'"
        raise file_error(path, None, f"reading it needs {error.name}. {advice}") from None
    return modules[0]
