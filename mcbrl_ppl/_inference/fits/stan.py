"""Stan's CSV files. Its reader, stanio, gives all rows, and the comments tell which are draws."""

import math
import re
import tempfile
from itertools import takewhile
from pathlib import Path

import numpy as np

from mcbrl_ppl._inference.draws import Draws
from mcbrl_ppl._inference.fits.extras import optional_reader
from mcbrl_ppl._support.disk import file_error
from mcbrl_ppl._support.errors import counted, warn
from mcbrl_solver.base.arrays import Floats

_SETTING = re.compile(r"#\s*(\w+)\s*=\s*(\w+)")
_WITHOUT_DRAWS = "optimize", "optim", "diagnose", "log_prob"


def is_stan_csv(head: str) -> bool:
    return bool(re.search(r"^#\s*stan_version_major", head, re.MULTILINE))


def stan_columns(name: str, text: str) -> Draws:
    """The draws of each column."""
    lines = {at: line for at, line in enumerate(text.split("\n"), 1) if line.strip()}
    comments = takewhile(lambda line: line[0] == "#", lines.values())
    settings = {found[1]: found[2] for found in map(_SETTING.match, comments) if found}
    if (method := settings.get("method")) in _WITHOUT_DRAWS:
        raise file_error(name, None, f"Stan's method {method!r} wrote it, which gives no draws.")
    lines = {at: line for at, line in lines.items() if line[0] != "#"}
    skipped = _rows_before_draws(settings)
    if (count := len(lines) - 1 - skipped) < 1:
        raise file_error(name, None, "has no draws after the warm-up. Did Stan finish?")
    columns, rows = _read(name, lines)
    if count < (asked := _thinned(settings, "num_samples")) and method == "sample":
        warn(f"{name} has {counted(count, 'draw')} of the {asked:,} asked for. Did Stan finish?")
    return dict(zip(columns, rows[skipped:].T, strict=True))


def _rows_before_draws(settings: dict[str, str]) -> int:
    if settings.get("method") == "variational":
        return 1  # the approximation's mean
    is_fixed = settings.get("algorithm", "").lower() == "fixed_param"
    if is_fixed or settings.get("save_warmup") not in ("1", "true"):
        return 0
    return _thinned(settings, "num_warmup") or _thinned(settings, "warmup")  # CmdStan; RStan


def _thinned(settings: dict[str, str], name: str) -> int:
    counts = {key: int(value) for key, value in settings.items() if value.isdecimal()}
    return math.ceil(counts.get(name, 0) / (counts.get("thin") or 1))


def _read(name: str, lines: dict[int, str]) -> tuple[list[str], Floats]:
    """The header, and the numbers as `[row, column]`."""
    stanio = optional_reader(name, "stan", "stanio")
    # It takes only the path of plain text, and the user's file may be gzipped or in UTF-16.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "draws.csv")
        path.write_text("\n".join(lines.values()), errors="replace")
        try:
            header, numbers = stanio.read_csv(str(path))
            columns = [column.strip(' "') for column in header.split(",")]
            return columns, numbers.reshape(len(lines) - 1, len(columns))
        except ValueError:
            pass  # its error counts rows, and not the file's lines
    (_, header), *rows = lines.items()
    width = header.count(",") + 1
    at = next((at for at, line in rows if not _has_numbers(line, width)), None)
    cause = f"expected {counted(width, 'number')} between commas, as Stan writes them."
    raise file_error(name, at, f"{cause} Was the file cut off, or edited?")


def _has_numbers(line: str, width: int) -> bool:
    try:
        return np.array(line.split(","), float).size == width
    except ValueError:
        return False
