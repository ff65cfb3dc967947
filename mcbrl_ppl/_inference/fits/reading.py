"""What kind of thing `samples` is. No object is known by its class, so no library is imported."""

import os
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from mcbrl_ppl._inference.draws import Draws
from mcbrl_ppl._inference.fits.columns import fit_of_columns
from mcbrl_ppl._inference.fits.files import fit_of_files, fit_of_table
from mcbrl_ppl._inference.fits.fit import Fit
from mcbrl_ppl._inference.fits.labelled import fit_of_group, fit_of_tree, has_named_axes, is_tree
from mcbrl_ppl._support.errors import MCBRLError

_KINDS = (
    "a dict from site to array, a finished MCMC, a data frame, a fit of ArviZ or CmdStanPy, or "
    "the paths of CSV or NetCDF files"
)


def read_fit(samples: Any, sites: Collection[str]) -> Fit:
    """`sites` are the names that the model is known to have."""
    paths = samples if isinstance(samples, list | tuple) else [samples]
    if paths and all(isinstance(path, str | os.PathLike) for path in paths):
        return fit_of_files(paths, sites)
    if hasattr(samples, "draws_pd"):  # CmdStanPy
        samples = samples.draws_pd()
    if hasattr(samples, "columns"):
        return fit_of_columns(_columns_of(samples), sites, is_foreign=True)
    if hasattr(samples, "get_samples"):
        chains = getattr(samples, "num_chains", 1)
        return Fit.of_chains(_arrays(_finished(samples), sites), chains, is_foreign=False)
    if hasattr(samples, "read"):
        return fit_of_table(samples, sites)
    if has_named_axes(samples) and not isinstance(samples, Mapping):  # one array, with its name
        samples = {samples.name: samples}
    if not isinstance(samples, Mapping):
        raise MCBRLError(f"samples must be {_KINDS}, not a {type(samples).__name__}.")
    if is_tree(samples):
        return fit_of_tree(samples, "samples")
    if hasattr(samples, "data_vars") or (samples and all(map(has_named_axes, samples.values()))):
        return fit_of_group(samples, "samples")
    return fit_of_columns(_arrays(samples, sites), sites, is_foreign=False)


def _finished(mcmc: Any) -> Any:
    if getattr(mcmc, "last_state", True) is None:
        raise MCBRLError("samples is an MCMC that has not run. Call its run method first.")
    return mcmc.get_samples()


def _arrays(samples: Mapping[Any, Any], sites: Collection[str]) -> Draws:
    arrays = {}
    for name, values in samples.items():
        try:
            arrays[name if name in sites else str(name)] = np.asarray(values)
        except (TypeError, ValueError):
            raise MCBRLError(f"samples[{name!r}] must be a rectangular array of numbers.") from None
    return arrays


def _columns_of(frame: Any) -> Draws:
    """The columns of a data frame of pandas, Polars or PyArrow."""
    import narwhals

    if any(getattr(getattr(frame, "index", None), "names", ())):  # it may hold the chain
        frame = frame.reset_index()
    try:
        columns = narwhals.from_native(frame, eager_only=True).iter_columns()
        return {_column_name(column.name): _values_of(column.to_numpy()) for column in columns}
    except (TypeError, ValueError) as error:
        raise MCBRLError(f"samples cannot be read as a data frame: {error}") from None


def _column_name(name: Any) -> str:
    """ArviZ's `to_dataframe` has names such as ("posterior", "slip[0]", "left")."""
    if not isinstance(name, tuple):
        return str(name)
    return str(name[1] if name[0] == "posterior" else name[0])


def _values_of(column: Any) -> Any:
    """A cell may hold a whole array."""
    try:
        return np.array(column.tolist()) if column.dtype == object else column
    except ValueError:
        return column
