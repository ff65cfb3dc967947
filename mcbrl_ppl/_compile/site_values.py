"""The values of a model's sites over a problem's worlds, and beliefs about them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._model.labels import label_text
from mcbrl_solver.base.arrays import Floats

NAMED_WORLDS = "world"  # stands for a site, in a belief about named worlds
_MOST_SPELT = 12  # values of a site that is a choice rather than a count
_MOST_LISTED = 32  # values of a discrete site


def beliefs(problem: Problem, weights: Floats) -> list[dict[str, dict[str, Any]]]:
    """For each row of `weights[row, world]`, `{site: {"mean": array, "sd": array}}`.

    A site that is one of a few whole numbers also has its "values" and their "probabilities".
    Named worlds have only those two. Whatever a row gives no weight to is NaN.
    """
    rows: list[dict[str, dict[str, Any]]] = [{} for _ in weights]
    for name, draws in problem.draws.items():
        for row, mean, sd in zip(rows, *_moments(weights, draws), strict=True):
            row[name] = {"mean": mean, "sd": sd}
    for name, (values, is_value) in choices(problem).items():
        mass = weights @ is_value
        with np.errstate(invalid="ignore"):
            probs = mass / mass.sum(axis=1, keepdims=True)
        for row, own in zip(rows, probs, strict=True):
            row.setdefault(name, {}).update(values=list(values), probabilities=own)
    return rows


def belief_texts(problem: Problem, weights: Floats, most: int) -> list[list[str]]:
    """For each row of `weights[row, world]`, words on the unknowns about which rows differ most."""
    rows, found = beliefs(problem, weights), {}
    for site, about in rows[0].items():
        if "probabilities" in about and (
            len(about["values"]) <= _MOST_SPELT or "mean" not in about
        ):
            probs = np.nan_to_num([row[site]["probabilities"] for row in rows])
            likeliest = np.argsort(-probs, axis=1, kind="stable")[:, :2]
            texts = [
                f"{site} "
                + " or ".join(f"{label_text(about['values'][at])} ({own[at]:.0%})" for at in top)
                for own, top in zip(probs, likeliest, strict=True)
            ]
            found[site] = 2 * np.ptp(probs, axis=0).max(), texts
            continue
        means, sds = (
            site_columns({site: np.array([row[site][k] for row in rows])}) for k in ("mean", "sd")
        )
        for name, mean in means.items():
            texts = [f"{name} {mean_text(m, sd)}" for m, sd in zip(mean, sds[name], strict=True)]
            spread = np.ptp(np.nan_to_num(mean, nan=mean[0])) / (sds[name][0] or np.inf)
            found[name] = np.nan_to_num(spread), texts
    shown = sorted(found, key=lambda name: -found[name][0])[:most]
    return [
        [found[name][1][at] for name in found if name in shown and own.any()]
        for at, own in enumerate(weights)
    ]


def mean_text(mean: float, sd: float) -> str:
    """The text "mean ± sd", to the second digit of the deviation."""
    digits = max(1 - int(np.floor(np.log10(sd))), 0) if sd > 1e-9 * abs(mean) else 3
    return f"{mean:.{digits}f} ± {sd:.{digits}f}"


def choices(problem: Problem) -> dict[str, tuple[list[Any], Any]]:
    """Each discrete site's values, and `[world, value]`, whether the world has it."""
    if problem.world_names is not None:
        return {NAMED_WORLDS: (list(problem.world_names), sparse.eye_array(problem.num_worlds))}
    found = {}
    for name, draws in problem.draws.items():
        is_missing = draws != draws  # only floats can be padded with NaN
        if draws.ndim == 1 and (draws.dtype.kind in "biu" or is_missing.any()):
            values = np.unique(draws[~is_missing])
            if 0 < len(values) <= _MOST_LISTED and (values % 1 == 0).all():
                listed = values.astype(int) if values.dtype.kind == "f" else values
                found[name] = listed.tolist(), draws[:, None] == values
    return found


def _moments(weights: Floats, draws: Floats) -> tuple[Floats, Floats]:
    """The mean and the standard deviation under each row of weights, skipping NaN."""
    values = draws.reshape(len(draws), -1).astype(float)
    present = ~np.isnan(values)
    with np.errstate(invalid="ignore", divide="ignore"):
        centre = np.where(present, values, 0).sum(axis=0) / present.sum(axis=0)
        offset, total = np.where(present, values - centre, 0), weights @ present
        mean = weights @ offset / total
        sd = np.sqrt(np.maximum(weights @ offset**2 / total - mean**2, 0))
    shape = (len(weights), *draws.shape[1:])
    return (centre + mean).reshape(shape), sd.reshape(shape)


def site_columns(draws: Mapping[str, Any]) -> dict[str, Floats]:
    """A column for each number of each site, named like `slip[0]`."""
    columns = {}
    for name, values in draws.items():
        for index in np.ndindex(values.shape[1:]):
            suffix = f"[{', '.join(map(str, index))}]" if index else ""
            columns[name + suffix] = values[(slice(None), *index)].astype(float)
    return columns
