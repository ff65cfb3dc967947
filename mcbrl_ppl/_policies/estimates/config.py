"""The numbers that set the effort of the search for rules over estimates, and their price."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EstimateConfig:
    """Work is in counted nanoseconds of one core."""

    work: float = 16e9
    growing_share: float = 0.65  # of the work; rules are added until this much is spent…
    tuning_share: float = 0.88  # …and their numbers are tuned until this much
    patience: int = 5  # rules that are added in vain before the search ends

    most_worlds: int = 256
    fewest_worlds: int = 16
    world_work: float = 1.5e9  # to solve each of them alone
    belief_entries: int = 4096  # states × worlds, beyond which there are fewer worlds
    longest_reach: float = 500  # steps; runs are cut short as if 1 / (1 − γ) were no more

    block_work: float = 6e6  # of one block of runs
    most_runs: int = 4096  # in a block
    blocks: tuple[int, ...] = (2, 4, 8, 16)  # a comparison may end after each of these

    cases: int = 1200  # situations that are drawn from one list's runs
    case_work: float = 0.3e9  # for their action values
    most_estimates: int = 12  # that the fit may read
    rare_share: float = 0.1  # the weight of gross errors in states that runs seldom reach

    # A rule must gain this share of what the rules lose against knowing the world, kept within
    # these shares of what they gain over the best constant action.
    price: float = 0.007
    price_limits: tuple[float, float] = (0.0015, 0.03)
