"""The unknowns that a policy can estimate: sites, the named world, and hidden variables."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._compile.problem import Problem
from mcbrl_ppl._compile.site_values import NAMED_WORLDS, site_columns
from mcbrl_ppl._model.labels import Label
from mcbrl_ppl._policies.situations import Marginals
from mcbrl_solver.base.arrays import Floats, Ints


class SiteUnknown(NamedTuple):
    """A site of the prior, or one of its numbers."""

    values: Floats  # [world, ...], NaN where a draw did not reach the site

    def mean(self, posterior: Marginals) -> Floats:
        """[run, ...]"""
        flat = self.values.reshape(len(self.values), -1)
        is_drawn = ~np.isnan(flat)
        means = posterior.weights @ np.where(is_drawn, flat, 0)
        if not is_drawn.all():
            with np.errstate(invalid="ignore", divide="ignore"):
                means /= posterior.weights @ is_drawn
        return means.reshape(-1, *self.values.shape[1:])


class LabelledUnknown(NamedTuple):
    """A hidden variable, or which of the named worlds is the true one."""

    labels: tuple[Label, ...]
    of_state: Ints | None  # [state], a position in `labels`; None for the named worlds

    @property
    def is_numeric(self) -> bool:
        return all(isinstance(v, int | float) and not isinstance(v, bool) for v in self.labels)

    def probabilities(self, posterior: Marginals) -> Floats:
        """[run, label]"""
        if self.of_state is None:
            return posterior.weights
        runs, width = len(posterior.prob), len(self.labels)
        cell = np.arange(runs)[:, None] * width + self.of_state[posterior.state]
        sums = np.bincount(cell.ravel(), posterior.prob.ravel(), runs * width)
        return sums.astype(float, copy=False).reshape(runs, width)

    def mean(self, posterior: Marginals) -> Floats:
        """[run], if the labels are numbers."""
        return self.probabilities(posterior) @ np.array(self.labels, float)


def unknowns_of(problem: Problem) -> dict[str, SiteUnknown | LabelledUnknown]:
    """Each unknown by its name. A site with several numbers also has each, as in `slip[0]`."""
    sites = {**problem.draws, **site_columns(problem.draws)}
    found: dict[str, SiteUnknown | LabelledUnknown] = {
        name: SiteUnknown(np.asarray(values, float)) for name, values in sites.items()
    }
    if problem.world_names is not None:
        found[NAMED_WORLDS] = LabelledUnknown(problem.world_names, None)
    spec, columns = problem.spec, dict[str, list[Any]]()
    if spec.variables:
        columns = {n: [getattr(s, n) for s in spec.states] for n in spec.variables.hidden}
    elif len(spec.visible_states) < len(spec.states):
        columns = {"state": list(spec.states)}
    for name, column in columns.items():
        place = {label: at for at, label in enumerate(dict.fromkeys(column))}
        found[name] = LabelledUnknown(tuple(place), np.array([place[label] for label in column]))
    return found
