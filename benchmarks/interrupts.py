"""Ctrl-C at moments spread over a command, sent to all its processes as a terminal does. POSIX.

    python benchmarks/interrupts.py [--moments 20] [--twice] [--cold] [-- run chain --out .]

The command runs in a folder that holds an earlier report and a file of the user's. It must exit
with 130 at once or finish with the solver's policy so far, and leave the files of just one run.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

MCBRL = [sys.executable, "-m", "mcbrl_ppl"]
EARLIER = ["run", "tiger", "--samples", "20", "--max-iterations", "2", "--num-fresh", "20"]
AT_ONCE = 1.0  # seconds


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def attempt(options, earlier, moment):
    """Returns the exit code, seconds since the last signal, the output the files and whether
    any process is left; or None if the command ended before the moment.
    """
    with tempfile.TemporaryDirectory() as scratch:
        folder = shutil.copytree(earlier, Path(scratch, "out"))
        cache = {"NUMBA_CACHE_DIR": str(Path(scratch, "cache"))} if options.cold else {}
        process = subprocess.Popen(
            [*MCBRL, *options.command], cwd=folder, env=os.environ | cache, text=True,
            stdout=subprocess.PIPE, stderr=subprocess.STDOUT, start_new_session=True,
        )  # fmt: skip
        since = time.perf_counter()
        for pause in [] if moment is None else [moment, 0.05][: 1 + options.twice]:
            with suppress(subprocess.TimeoutExpired):
                process.wait(pause)
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGINT)
                since = time.perf_counter()
            elif pause == moment:
                return None
        output, _ = process.communicate()
        seconds, files = time.perf_counter() - since, contents(folder)
        return process.returncode, seconds, output, files, has_survivors(process.pid)


def has_survivors(group):
    listing = subprocess.check_output(["ps", "-A", "-o", "pgid=,stat="], text=True)
    rows = map(str.split, listing.splitlines())
    return any(int(pgid) == group and not state.startswith("Z") for pgid, state in rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--moments", type=int, default=20)
    parser.add_argument("--skip", type=int, default=0, help="leave out the first moments")
    parser.add_argument("--twice", action="store_true", help="press again after 50 ms")
    parser.add_argument("--cold", action="store_true", help="start with an empty Numba cache")
    parser.add_argument("--within", type=float, help="seconds to cover; by default, a whole run")
    parser.add_argument("command", nargs="*", default=["run", "chain", "--out", "."])
    options = parser.parse_args()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs inherit "ignore"
    failures = 0
    with tempfile.TemporaryDirectory() as earlier:
        subprocess.run([*MCBRL, *EARLIER, "--out", earlier], check=True, capture_output=True)
        Path(earlier, "notes.txt").write_text("mine")
        before = after = contents(Path(earlier))
        if (length := options.within) is None:
            _, length, _, after, _ = attempt(options, earlier, None)
        rewritten = {name for name in after if after[name] != before.get(name)}
        for step in range(options.skip, options.moments):
            share = (step + 0.5) / options.moments
            while (result := attempt(options, earlier, moment := share * length)) is None:
                length *= 0.9  # this run was quicker than the one that was timed
            code, seconds, output, files, survivors = result
            changed = {name for name in {*files, *before} if files.get(name) != before.get(name)}
            if code == 0:
                outcome = "policy so far" if "by Ctrl-C" in output else "had finished"
            else:
                outcome = f"exit {code}"
            checks = {
                # Python's last instants have no handler, and a shell shows that as 130 too.
                "exit code": code in (0, 130, -signal.SIGINT),
                "slow or ignored": outcome == "policy so far" or seconds < AT_ONCE,
                "noise": not any(word in output for word in ("Traceback", "arning", "Exception")),
                "mixed or stray files": changed == rewritten or (code != 0 and not changed),
                "stray processes": not survivors,
            }
            faults = [name for name, holds in checks.items() if not holds]
            failures += bool(faults)
            print(f"{moment:6.2f} s  {outcome:<14} after {seconds:5.2f} s", *faults, flush=True)
            if faults:
                print(output)
    count = options.moments - options.skip
    print(f"{count - failures} of {count} clean")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
