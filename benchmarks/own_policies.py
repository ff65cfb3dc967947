"""Certificates for three textbook policies in a trial of ten patients, beside the true regrets.

python benchmarks/own_policies.py
"""

import random
import time

import mcbrl_models
import mcbrl_ppl as mc

OPTIMUM = 6.021786  # this and the policies' values are exact, by dynamic programming


def win_stay(now):
    if now.last_action is None:
        return "A"
    return now.last_action if now.observation == "cured" else {"A": "B", "B": "A"}[now.last_action]


class Thompson(mc.Agent):
    def reset(self, start=None, *, seed=0):
        self.rng, self.counts = random.Random(seed), {arm: [1, 1] for arm in "AB"}

    def act(self):
        return max("AB", key=lambda arm: self.rng.betavariate(*self.counts[arm]))

    def observe(self, action, observation, reward=0.0):
        self.counts[action][observation != "cured"] += 1


POLICIES = {
    "Passive": ("passive", 6.005811),
    "Win-stay, lose-shift": (win_stay, 5.796200),
    "Thompson sampling": (Thompson(), 5.704544),
}

plan = mc.plan(mcbrl_models.trial, model_args=[10])
print("| Policy | True regret | Certificate | Runs | Seconds |\n" + "|---" * 5 + "|")
for name, (policy, value) in POLICIES.items():
    began = time.perf_counter()
    found = plan.certify(policy)
    runs, seconds = f"{found.num_runs:,}" if found.num_runs else "none", time.perf_counter() - began
    print(
        f"| {name} | {OPTIMUM - value:.3f} | {found.regret:.3f} | {runs} | {seconds:.0f} |",
        flush=True,
    )
