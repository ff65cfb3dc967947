"""From a workbook of stock and catch to a harvest rule, and next season's catch.

The workbook's seasons were simulated, with a growth of 0.9 and a capacity of 14.
"""

from pathlib import Path

import mcbrl_models
import mcbrl_ppl as mc

log = mc.read_log(Path(__file__).with_name("fishery.xlsx"))
plan = mc.plan(
    mc.condition_on(mcbrl_models.ricker, log), 300, max_iterations=6, max_modes=1, effort=0.2
)
print(plan)
print(mc.advise(plan, log))
mc.plot(plan.rulebook).savefig("fishery.png")
