"""The numbers that set a forecast's effort."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ForecastConfig:
    """When a forecast is exact, and how many runs it gets otherwise."""

    most_links: int = 10_000_000  # of a graph's Markov chain
    most_products: float = 3e9  # of a link and a world, over all steps
    most_masses: float = 2e7  # of a row and a world, that are held at once
    run_budget: float = 2e9  # counted nanoseconds
    fewest_runs: int = 200
    most_runs: int = 20_000
    most_recorded: float = 1e7  # steps of all runs
    parts: int = 20  # into which the runs are dealt, for standard errors
