"""The metrics' totals in a saved plan."""

from collections.abc import Mapping

from mcbrl_ppl._analysis.metrics import SCOPES, MetricTotal
from mcbrl_ppl._io.plans.checked import Header, require, typed

# The keys are the format's own: a field that is renamed in the code must keep its key here.
_KEYS = {
    "mean": float, "lower": float, "upper": float, "scope": str, "num_fresh": int, "num_runs": int,
    "is_undiscounted": bool,
}  # fmt: skip


def totals_header(totals: Mapping[str, MetricTotal]) -> list[Header]:
    return [
        {"name": name, "baselines": totals_header(total.baselines)}
        | {key: getattr(total, key) for key in _KEYS}
        for name, total in totals.items()
    ]


def read_totals(saved: list[Header], depth: int = 0) -> dict[str, MetricTotal]:
    totals = {}
    for row in typed(saved, "metric_totals", list):
        require(depth < 2 and row["scope"] in SCOPES, "metric_totals")
        fields = {key: typed(row[key], key, kind) for key, kind in _KEYS.items()}
        baselines = read_totals(row["baselines"], depth + 1)
        totals[typed(row["name"], "name", str)] = MetricTotal(**fields, baselines=baselines)
    return totals
