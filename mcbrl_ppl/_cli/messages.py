"""How errors and warnings reach the terminal."""

import re
import shlex
import sys
import warnings
from typing import Any

import mcbrl_ppl._cli.forecasting
import mcbrl_ppl._cli.information  # noqa: F401
from mcbrl_ppl._cli import frontiers  # noqa: F401 - adds its command
from mcbrl_ppl._cli.commands import app
from mcbrl_ppl._support.errors import MCBRLError, MCBRLWarning


def run_command() -> None:
    """Our errors and warnings print as a line; a fault in a user's model keeps its traceback."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
            if issubclass(category, MCBRLWarning):
                print(f"Warning: {_in_flags(str(message))}", file=sys.stderr)
            else:
                usual(message, category, *rest, **named)

        warnings.showwarning = show
        try:
            app(prog_name="mcbrl")
        except MCBRLError as error:
            sys.exit(f"Error: {_in_flags(str(error))}")
        except MemoryError:
            sys.exit("Error: out of memory. Use fewer samples, or a lower --memory-limit.")


def _in_flags(text: str) -> str:
    """Advice on a log's columns, as the command line takes it."""

    def flag(found: re.Match[str]) -> str:
        name = found[2] if found[2] is not None else "" if found[3] else "NAME"
        return f"--column {shlex.quote(f'{found[1]}={name}')}"

    return re.sub(r"columns=\{'([^']*)': (?:'([^']*)'|(None)|…)\}", flag, text)
