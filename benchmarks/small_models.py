"""Both solvers on small model files, 10 s at most: `small_models.py path/to/pomdpsol FILE...`"""

import subprocess
import sys
import tempfile
from pathlib import Path

import mcbrl_ppl as mc
from solver import SARSOP_ROW

SECONDS = 10

print("| Model | SARSOP: seconds, lower, upper | Ours |\n|---|---|---|")
for path in map(Path, sys.argv[2:]):
    try:
        world = mc.load_world(path)
    except mc.MCBRLError as error:
        print(error, file=sys.stderr)
        continue
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.argv[1], path, "--timeout", str(SECONDS), "--output", f"{folder}/policy"]
        sarsop = subprocess.run(command, capture_output=True, text=True)
    mc.solve(world, max_iterations=2)  # loads the kernels
    last = mc.solve(world, time_limit=SECONDS).history[-1]
    theirs = "failed" if sarsop.returncode else ", ".join(SARSOP_ROW.findall(sarsop.stdout)[-1])
    print(f"| {path.name} | {theirs} | {last.seconds:.2f}, {last.lower:.6g}, {last.upper:.6g} |")
