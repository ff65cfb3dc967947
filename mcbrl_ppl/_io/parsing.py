"""What the readers of text formats share: faults with their line, numbers, and limits."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager

from mcbrl_ppl._support.disk import PathLike, file_error, read_text
from mcbrl_ppl._support.errors import MCBRLError, discount_factor

MOST_STATES = 2_000_000
MOST_ENTRIES = 30_000_000  # that are not zero, in one table
NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_GIVE_HORIZON = "Give the number of steps with horizon= or --horizon"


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


def given_discount(discount: float, horizon: int | None) -> float:
    if horizon is None and isinstance(discount, int | float) and discount == 1:
        raise MCBRLError(
            f"The discount must be below 1 unless runs have a length. {_GIVE_HORIZON}."
        )
    return discount_factor(discount, horizon)


def choose_discount(
    stated: float | None, given: float | None, horizon: int | None, line: int
) -> float:
    if given is not None:
        return given_discount(given, horizon)
    supply = "with discount= or --discount"
    if stated == 1 and horizon is None:
        raise Malformed(
            line, f"this file has the discount 1. {_GIVE_HORIZON}, or a discount below 1 {supply}."
        )
    if stated is None or not 0 <= stated <= 1:
        found = "no discount" if stated is None else f"the discount {stated:g}"
        wanted = "below 1" if horizon is None else "from 0 to 1"
        raise Malformed(line, f"this file has {found}. Supply one {wanted}, {supply}.")
    return stated
