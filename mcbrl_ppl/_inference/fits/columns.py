"""From a table with a column for each number, such as `slip[1]`, to an array for each site."""

import math
import re
from collections.abc import Container

import numpy as np

from mcbrl_ppl._inference.draws import Draws
from mcbrl_ppl._inference.fits.fit import Fit, num_draws
from mcbrl_ppl._support.errors import MCBRLError, listing

# table[1,2] as in R and ArviZ; table.1.2 as in Stan; table.1.2. after R's read.csv; table__0_1
_ELEMENT = re.compile(r"(.+?)(\[\d+(?:, ?\d+)*\]|(?:\.\d+)+\.?|__\d+(?:_\d+)*)", re.ASCII)
_CHAIN = re.compile(r"\.?chain(__)?", re.IGNORECASE)
_SAMPLERS_OWN = re.compile(r".*__|\.?(chain|draw|iter|iteration)|Unnamed: \d+|", re.IGNORECASE)


def site_of(column: str, sites: Container[str]) -> str | None:
    """The name of the quantity that a column is part of, or None for the sampler's own."""
    if column in sites:
        return column
    if _SAMPLERS_OWN.fullmatch(column):
        return None
    element = _ELEMENT.fullmatch(column)
    return element[1] if element else column


def is_chain(column: str, sites: Container[str]) -> bool:
    return column not in sites and bool(_CHAIN.fullmatch(column))


def fit_of_columns(columns: Draws, sites: Container[str], is_foreign: bool) -> Fit:
    """`sites` are names that the model is known to have, which stay as they are."""
    if ".log_weight" in columns:
        raise MCBRLError(
            "samples has weights, in the column '.log_weight', but draws must count equally. "
            "Resample them first, as resample_draws does in R."
        )
    parts: dict[str, Draws] = {}
    for column, values in columns.items():
        if (name := site_of(column, sites)) is not None:
            # The user's own dict may name a site 'p[3]' that only some draws reach.
            parts.setdefault(name if is_foreign or name in sites else column, {})[column] = values
    chain = np.zeros(num_draws(columns), np.int64)
    for column in (column for column in columns if is_chain(column, sites)):
        chain = np.unique(columns[column].astype(str), return_inverse=True)[1]
        chain = np.argsort(np.argsort(np.unique(chain, return_index=True)[1]))[chain]  # as met
    draws = {name: _assembled(name, own, name in sites) for name, own in parts.items()}
    if not draws:
        raise MCBRLError(f"samples has only the sampler's own columns: {listing(columns)}.")
    return Fit(draws, chain, is_foreign or draws.keys() != columns.keys())


def _assembled(name: str, columns: Draws, is_site: bool) -> np.ndarray:
    """[draw, *shape]. Indices count from 0 if any is 0, and otherwise from 1."""
    if list(columns) == [name]:
        return columns[name]
    indices = [tuple(map(int, re.findall(r"\d+", column[len(name) :]))) for column in columns]
    if len(set(map(len, indices))) == 1 and len(set(indices)) == len(indices):
        first = min(1, *map(min, indices))
        shape = [max(axis) + 1 - first for axis in zip(*indices, strict=True)]
        if math.prod(shape) == len(indices) and all(own.ndim == 1 for own in columns.values()):
            in_order = [columns[column] for _, column in sorted(zip(indices, columns, strict=True))]
            return np.stack(in_order, axis=1).reshape(-1, *shape)
    if not is_site:  # it will be passed over, or refused as an unknown name
        return next(iter(columns.values()))
    raise MCBRLError(
        f"The columns {listing(columns)} of samples do not make one whole array {name!r}. Give "
        "each element once."
    )
