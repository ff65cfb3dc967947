"""`plot`, kept apart so that importing the package does not load Matplotlib."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mcbrl_ppl._analysis.comparison import Comparison
from mcbrl_ppl._analysis.forecasts.result import Forecast
from mcbrl_ppl._analysis.frontier_result import Frontier
from mcbrl_ppl._analysis.information.result import ValueOfInformation
from mcbrl_ppl._analysis.information.sensitivity_result import Sensitivity
from mcbrl_ppl._analysis.tradeoff import Tradeoff
from mcbrl_ppl._bounds.theorem import PacBound
from mcbrl_ppl._policies.estimates.rules import EstimateRules
from mcbrl_ppl._policies.graphs.losses import WorldLosses
from mcbrl_ppl._policies.rules.rulebook import Rulebook
from mcbrl_ppl._policies.solving import Solution
from mcbrl_ppl._support.errors import expect

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(
    result: Solution
    | Frontier
    | Tradeoff
    | WorldLosses
    | PacBound
    | Comparison
    | Rulebook
    | EstimateRules
    | ValueOfInformation
    | Sensitivity
    | Forecast
    | Mapping[Any, Forecast],
) -> Figure:
    """Chart a result.

    Args:
        result: a `Solution` gives its bounds over time; a `Tradeoff`, value against size;
            `WorldLosses`, loss against parameters; a `PacBound`, the bound against K and the
            graph's size; a `Comparison`, learning curves; a `Rulebook`, each mode's action against
            the one or two variables that matter most; `EstimateRules`, the action against the two
            inputs that matter most; a `ValueOfInformation`, its intervals; a `Sensitivity`, values
            and first actions against the prior; a `Forecast`, fan charts; a dict of forecasts, such
            as one for each policy, the same charts with them side by side; a `Frontier`, its
            policies and their prices.

    Returns:
        A Matplotlib figure, to show in a notebook or to `savefig`.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.plot(mc.solve(mcbrl_models.tiger_world())).savefig("bounds.png")
    """
    from mcbrl_ppl._report import information_plots, plots
    from mcbrl_ppl._report.estimate_map import estimate_map
    from mcbrl_ppl._report.fan_charts import fan_charts
    from mcbrl_ppl._report.frontier_plot import frontier_plot

    if isinstance(result, Frontier):
        return frontier_plot(result)
    if isinstance(result, Forecast | Mapping):
        return fan_charts(result if isinstance(result, Mapping) else {"": result})
    if isinstance(result, EstimateRules):
        return estimate_map(result)
    if isinstance(result, ValueOfInformation):
        return information_plots.information_intervals(result)
    if isinstance(result, Sensitivity):
        return information_plots.values_against_prior(result)
    if isinstance(result, Rulebook):
        return plots.actions_of_modes(result)
    if isinstance(result, Solution):
        return plots.bounds_over_time(result)
    if isinstance(result, Tradeoff):
        return plots.value_against_size(result)
    if isinstance(result, WorldLosses):
        return plots.loss_against_parameters(result)
    if isinstance(result, PacBound):
        return plots.theorem_against_sizes(result)
    expect(
        "What to plot",
        result,
        Comparison,
        "a Solution, Frontier, Tradeoff, WorldLosses, PacBound, Comparison, Rulebook, "
        "EstimateRules, ValueOfInformation, Sensitivity, Forecast or dict of forecasts (for a "
        "graph, use draw)",
    )
    return plots.learning_curves(result)
