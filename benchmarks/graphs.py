"""How much of the gain from learning small graphs and rulebooks keep, on fresh draws.

python benchmarks/graphs.py [chain | ipd | ricker | perishable | intersection]
"""

import sys
import time
import warnings

import mcbrl_models
import mcbrl_ppl as mc

NODES = {"chain": (4, 8), "ipd": (8, 24), "ricker": ()}
BOOKS = {"chain": (2, 8), "ipd": (8, 40), "ricker": (3, 20)}


def timed(function, *args, **kwargs):
    began = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - began


def shares(name: str) -> None:
    """A graph's gain is counted from the best constant action, and a rulebook's from one mode."""
    solution = mc.solve(mc.compile_prior(getattr(mcbrl_models, name), 1000), time_limit=10)
    fresh, (modes, rules) = solution.problem.fresh(4000), BOOKS[name]
    first, full = mc.rulebook(solution, max_modes=1), mc.policy_graph(solution)
    book, seconds = timed(mc.rulebook, solution, max_modes=modes, max_rules=rules)
    low, value, high = (mc.evaluate(g, fresh).mean() for g in (first.graph, book.graph, full))
    print(first, book, sep="\n")
    print(f"{name}: one mode {low:.2f}, the full graph of {len(full):,} nodes {high:.2f}")
    print(f"  {book.num_modes} modes, {book.num_rules} rules: {value:.2f}, ", end="")
    print(f"{(value - low) / (high - low):.1%} of the gain, in {seconds:.1f} s", flush=True)
    for seed, size in enumerate(NODES[name], 1):  # a seed of its own, so that no work is reused
        low = mc.evaluate(mc.policy_graph(solution, max_nodes=1), fresh).mean()
        graph, seconds = timed(mc.policy_graph, solution, max_nodes=size, seed=seed)
        share = (mc.evaluate(graph, fresh).mean() - low) / (high - low)
        print(f"  {len(graph)} nodes: {share:.1%} of the gain, in {seconds:.1f} s", flush=True)


def perishable() -> None:
    solution = mc.solve(mcbrl_models.perishable(mean=4))
    book, seconds = timed(mc.rulebook, solution, max_rules=15)
    value = mc.evaluate(book.graph, solution.problem)[0]
    print(book, f"{value:.3f} against {solution.upper:.3f}, in {seconds:.1f} s", sep="\n")


def intersection() -> None:
    solution = mc.solve(mc.compile_prior(mcbrl_models.intersection, 100), time_limit=10)
    book, seconds = timed(mc.rulebook, solution, max_modes=1)
    fresh = solution.problem.fresh(250)
    agents = {"rulebook": mc.GraphAgent(book.graph), "hand-made": mcbrl_models.GapAcceptance(8)}
    print(book, f"in {seconds:.0f} s", sep="\n")
    for name, agent in agents.items():
        print(name, mc.simulate(agent, fresh, steps=40, runs=40))


if __name__ == "__main__":
    warnings.simplefilter("ignore", mc.MCBRLWarning)
    mc.policy_graph(
        mc.solve(mc.compile_prior(mcbrl_models.chain, 20), max_iterations=4), max_nodes=2
    )
    for part in sys.argv[1:] or [*BOOKS, "perishable", "intersection"]:
        shares(part) if part in BOOKS else globals()[part]()
