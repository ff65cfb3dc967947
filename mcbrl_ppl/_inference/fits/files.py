"""Draws in files: Stan's CSV, ArviZ's NetCDF, or any table. Each is known by its content."""

import glob
import gzip
import os
import zlib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mcbrl_ppl._inference.fits.columns import fit_of_columns, site_of
from mcbrl_ppl._inference.fits.extras import optional_reader
from mcbrl_ppl._inference.fits.fit import Fit
from mcbrl_ppl._inference.fits.labelled import fit_of_group, fit_of_tree, is_tree
from mcbrl_ppl._inference.fits.stan import is_stan_csv, stan_columns
from mcbrl_ppl._logs.numeric_columns import data_rows, numbers_in
from mcbrl_ppl._logs.sources import headings_of
from mcbrl_ppl._support.disk import LARGEST_TEXT, PathLike, decoded, file_error, too_large
from mcbrl_ppl._support.errors import listing

_GZIP, _NETCDF_4, _NETCDF_3 = b"\x1f\x8b", b"\x89HDF\r\n\x1a\n", (b"CDF\x01", b"CDF\x02")


def fit_of_files(paths: Sequence[PathLike], sites: Collection[str]) -> Fit:
    """A name with * stands for all the files that match it."""
    names = [name for path in paths for name in _matching(os.fspath(path))]
    return Fit.joined([_fit_of_file(name, sites) for name in names], names)


def _matching(name: str) -> list[str]:
    is_pattern = "*" in name and not Path(name).exists()
    return (is_pattern and sorted(glob.glob(name))) or [name]  # noqa: PTH207


def _fit_of_file(name: str, sites: Collection[str]) -> Fit:
    head = _unpacked(name, 1000)
    if head.startswith((_NETCDF_4, *_NETCDF_3)):
        return _netcdf(name, is_hdf=head.startswith(_NETCDF_4))
    if not is_stan_csv(decoded(head)):
        return fit_of_table(name, sites)
    if len(data := _unpacked(name, LARGEST_TEXT + 1)) > LARGEST_TEXT:
        raise too_large(name)
    return fit_of_columns(stan_columns(name, decoded(data)), sites, is_foreign=True)


def _unpacked(name: str, most: int) -> bytes:
    try:
        with Path(name).open("rb") as file:
            return (gzip.open(file) if file.peek(2)[:2] == _GZIP else file).read(most)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise file_error(name, None, f"cannot be read ({cause}).") from None


def _netcdf(name: str, is_hdf: bool) -> Fit:
    xarray = optional_reader(name, "arviz", "xarray", *["h5netcdf", "h5py"] * is_hdf)
    read = xarray.open_datatree if is_hdf else xarray.open_dataset  # the older kind has no groups
    try:
        with read(name, engine="h5netcdf" if is_hdf else "scipy") as tree:
            return (fit_of_tree if is_tree(tree) else fit_of_group)(tree, name)
    except (OSError, ValueError, TypeError, LookupError) as error:
        raise file_error(name, None, f"cannot be read as NetCDF ({error}).") from None


def fit_of_table(source: Any, sites: Collection[str]) -> Fit:
    """A table with a row for each draw, as a spreadsheet, R or pandas saves it."""
    name, headings = headings_of(source, None)
    matches = [sum(site_of(cell, sites) in sites for cell in own.cells) for own in headings]
    if not any(matches):
        found = listing(max(headings, key=lambda own: len(own.cells)).cells if headings else ())
        cause = f"no column is named as a site of the model, which has {listing(sites)}."
        raise file_error(name, None, f"{cause} Its columns are {found or 'missing'}.")
    sheets = {own.sheet: 0 for own, count in zip(headings, matches, strict=True) if count}
    if len(sheets) > 1:
        cause = (
            f"the sheets {listing(sheets)} all hold draws. Put them on one, by a column 'chain'."
        )
        raise file_error(name, None, cause)
    table = data_rows(headings[int(np.argmax(matches))].table())
    names = [column.name for column in table.columns]
    columns = {column.name: np.array(column.texts)[column.code] for column in table.columns}
    used = [own for own in table.columns if site_of(own.name, sites) in sites]
    for own in used:
        if names.count(own.name) > 1:
            raise file_error(name, None, f"the column {own.name!r} is named twice.")
    columns |= {own.name: values for own, values in zip(used, numbers_in(table, used), strict=True)}
    return fit_of_columns(columns, sites, is_foreign=True)
