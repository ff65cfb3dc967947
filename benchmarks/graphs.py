"""How much of the gain from learning a small graph keeps, on fresh draws."""

import time

import mcbrl_models
import mcbrl_ppl as mc

SIZES = {"chain": (4, 6, 8), "ipd": (8, 12, 24)}

print(
    "| Prior | Nodes allowed | Nodes | Fresh value | Share of the gain | Seconds |\n"
    + "|---" * 6
    + "|"
)
for name, sizes in SIZES.items():
    solution = mc.solve(mc.compile_prior(getattr(mcbrl_models, name), 1000), time_limit=10)
    fresh, rows = solution.problem.fresh(4000), []
    mc.policy_graph(solution, max_nodes=2)  # loads the kernels
    for size in (1, *sizes, None):
        started = time.perf_counter()
        graph = mc.policy_graph(solution, max_nodes=size)
        seconds = time.perf_counter() - started
        rows.append((size or "any", len(graph), mc.evaluate(graph, fresh).mean(), seconds))
    constant, full = rows[0][2], rows[-1][2]
    for size, nodes, value, seconds in rows:
        share = (value - constant) / (full - constant)
        print(
            f"| {name} | {size} | {nodes} | {value:.2f} | {share:.1%} | {seconds:.1f} |", flush=True
        )
