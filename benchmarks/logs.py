"""How long it takes to read a log, to refuse one, and to answer `mcbrl next`."""

import gzip
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd

import mcbrl_models
import mcbrl_ppl as mc

ROWS = 1_000_000
WORLD = mcbrl_models.chain_world()


def timed(name, work):
    started = time.monotonic()
    result = work()
    print(f"| {name} | {time.monotonic() - started:.1f} s | {result} |", flush=True)


def read(source):
    return mc.read_log(source).describe(WORLD).partition(";")[0]


def refusal(path):
    try:
        return mc.read_log(path)
    except mc.MCBRLError as error:
        return str(error).replace(str(path), path.name)


def answer(folder, *options):
    command = [sys.executable, "-m", "mcbrl_ppl", "next", "plan.mcbrl", *options]
    return subprocess.run(command, cwd=folder, capture_output=True, check=True, text=True)


with tempfile.TemporaryDirectory() as name:
    folder, rng = Path(name), np.random.default_rng(0)
    plain = pd.DataFrame({"action": rng.choice(["a", "b"], ROWS), "observation": 0})
    plain.to_csv(folder / "plain.csv", index=False)
    timed("Actions and observations", lambda: read(folder / "plain.csv"))
    dates = pd.date_range("2020-01-01", periods=ROWS // 100, freq="D").repeat(100)
    units = pd.DataFrame({"unit": np.arange(ROWS) % 100, "date": dates, "state": 0})
    units = units.assign(action=plain["action"], next_state=0, note="dry")[::-1]
    units.to_csv(folder / "units.csv.gz", index=False, date_format="%d.%m.%Y")
    timed("100 units, newest first, gzipped", lambda: read(folder / "units.csv.gz"))
    timed("The same as a data frame", lambda: read(units))
    moments = plain.assign(timestamp=pd.date_range("2020-01-01", periods=ROWS, freq="min"))
    moments.to_csv(folder / "moments.csv", index=False)
    timed("A timestamp of its own on each row", lambda: read(folder / "moments.csv"))
    sheet = (book := openpyxl.Workbook(write_only=True)).create_sheet()
    for row in [list(plain), *plain.to_numpy().tolist()]:
        sheet.append(row)
    book.save(folder / "plain.xlsx")
    timed("A workbook", lambda: read(folder / "plain.xlsx"))

    with gzip.open(folder / "huge.gz", "wb", 1) as file:
        file.writelines([b"a,1\n" * 2**22] * 120)
    with (
        zipfile.ZipFile(folder / "huge.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book,
        book.open("xl/worksheets/sheet1.xml", "w") as file,
    ):
        file.writelines([bytes(2**24)] * 120)
    for path in (folder / "huge.gz", folder / "huge.xlsx"):
        timed("2 GB unpacked", lambda path=path: refusal(path))

    mc.save_plan(mc.plan(mcbrl_models.ricker, max_modes=1, effort=0.1), folder / "plan.mcbrl")
    seasons = Path(__file__).parent.parent / "examples" / "fishery.xlsx"
    for _ in range(2):
        timed("`mcbrl next`", lambda: answer(folder, "--log", seasons).stdout.splitlines()[0])
