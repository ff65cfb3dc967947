"""What the readers of text formats share: faults with their line, numbers, and limits."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager

from mcbrl_ppl._support.disk import PathLike, file_error, read_text
from mcbrl_ppl._support.errors import discount_factor

MOST_STATES = 2_000_000
MOST_ENTRIES = 30_000_000  # that are not zero, in one table
NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


class Malformed(Exception):
    """A fault at a line of the file that is being read."""

    def __init__(self, line: int, cause: object) -> None:
        self.line, self.cause = line, cause


def require_size(line: int, count: float, what: str, most: int = MOST_ENTRIES) -> None:
    if count > most:
        raise Malformed(line, f"this makes {count:,.0f} {what}, and the limit is {most:,}.")


@contextmanager
def reading(path: PathLike) -> Iterator[str]:
    """The file's text. A fault found within gets the file's name."""
    try:
        yield read_text(path)
    except Malformed as fault:
        raise file_error(path, fault.line, fault.cause) from None


def is_index(token: str) -> bool:
    return token.isascii() and token.isdigit() and len(token) < 19


def index_at(token: str, line: int, what: str, count: int) -> int:
    if not is_index(token) or int(token) >= count:
        raise Malformed(line, f"expected {what} from 0 to {count - 1}, but found {token[:40]!r}.")
    return int(token)


def to_number(token: str, line: int) -> float:
    if not NUMBER.fullmatch(token) or not math.isfinite(number := float(token)):
        raise Malformed(line, f"expected a number, but found {token[:40]!r}.")
    return number


def choose_discount(stated: float | None, given: float | None, line: int) -> float:
    if given is not None:
        return discount_factor(given)
    if stated is None or not 0 <= stated < 1:
        found = "has no discount" if stated is None else f"has the discount {stated:g}"
        raise Malformed(
            line, f"the model {found}. Supply one below 1, with discount= or --discount."
        )
    return stated
