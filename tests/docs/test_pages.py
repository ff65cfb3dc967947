"""Every example and code block runs, and prints what the `output` block below it shows.

With MCBRL_UPDATE_DOCS=1, those blocks and the pages' pictures are rewritten instead. `.ci/run`
itself covers the `make` and `pip` lines.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import pytest

from tests.docs.printed import agrees

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted({*ROOT.glob("docs/*.md")} - {ROOT / "docs" / "index.md"})]
WITHOUT_CODE = {"api.md", "architecture.md", "benchmarks.md", "ideas.md", "plan-format.md"}
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PICTURE = re.compile(r"!\[[^\]]*\]\(([^)]+)\)")
BREAK = "\n-- next block --\n"
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)


def run(folder, *arguments):
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, capture_output=True, check=False,
        encoding="utf-8", env=os.environ | {"PYTHONUTF8": "1"},
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    return done.stdout


def printed_by(blocks, folder):
    """For each block that is code. Commands run once all the Python has."""
    code = [block for block in blocks if block[1] == "python"]
    script = f"print({BREAK!r}, end='')\n".join(block[2] for block in code)
    (folder / "script.py").write_text(script, encoding="utf-8")
    printed = dict(zip(code, run(folder, "script.py").split(BREAK), strict=bool(code)))
    for block in (own for own in blocks if own[1] == "sh"):
        commands = [shlex.split(line, comments=True) for line in block[2].splitlines()]
        assert {words[0] for words in commands} <= {"mcbrl", "make", "pip"}
        ours = (words[1:] for words in commands if words[0] == "mcbrl")
        printed[block] = "".join(run(folder, "-m", "mcbrl_ppl", *words) for words in ours)
    return printed


@each_page
def test_the_code_runs_and_prints_what_is_shown(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    blocks = list(BLOCK.finditer(text))
    kinds = {"sh", "text"} if page.name in WITHOUT_CODE else {"python", "sh", "output"}
    assert {block[1] for block in blocks} <= kinds
    assert len(re.findall(r"^ *```", text, re.MULTILINE)) == 2 * len(blocks)
    printed = printed_by(blocks, tmp_path)
    shown = [(new, printed[old]) for old, new in pairwise(blocks) if new[1] == "output"]
    if os.environ.get("MCBRL_UPDATE_DOCS"):
        for block, found in shown[::-1]:
            text = text[: block.start(2)] + found + text[block.end(2) :]
        page.write_text(text, encoding="utf-8")
        for picture in map(Path, PICTURE.findall(text)):
            if (tmp_path / picture.name).exists():
                shutil.copy(tmp_path / picture.name, page.parent / picture)
        return
    for block, found in shown:
        assert agrees(block[2], found), f"The page shows\n{block[2]}\nbut the code prints\n{found}"


def test_only_noise_is_forgiven():
    shown = "within 0.58; worth 58.231 after 1.2 s; catch = stock − 5"
    assert agrees(shown, "within 0.61; worth  58.190 after 13.0 s; catch = stock − 5")
    for old, new in [("0.58", "0.9"), ("58.231", "57.231"), ("− 5", "− 6"), ("worth", "earns")]:
        assert not agrees(shown, shown.replace(old, new))


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_the_example_runs(path, tmp_path, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")  # sampling a posterior is worth optimising
    assert run(tmp_path, path)


@each_page
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
