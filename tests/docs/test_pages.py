"""Every example and code block runs, and prints what the `output` block below it shows.

With MCBRL_UPDATE_DOCS=1, those blocks and the pages' pictures are rewritten instead. `.ci/run`
itself covers the `make` and `pip` lines.
"""

import io
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import redirect_stdout
from itertools import pairwise
from pathlib import Path

import pytest

from tests.cli.test_commands import invoke
from tests.docs.printed import agrees

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted({*ROOT.glob("docs/*.md")} - {ROOT / "docs" / "index.md"})]
WITHOUT_CODE = {"api.md", "architecture.md", "benchmarks.md", "ideas.md", "plan-format.md"}
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PICTURE = re.compile(r"!\[[^\]]*\]\(([^)]+)\)")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)


def printed_by(block, names):
    """A page's blocks share their names, as in one script."""
    if block[1] == "python":
        with redirect_stdout(io.StringIO()) as printed:
            exec(block[2], names)
        return printed.getvalue()
    commands = [shlex.split(line, comments=True) for line in block[2].splitlines()]
    assert {words[0] for words in commands} <= {"mcbrl", "make", "pip"}
    return "".join(invoke(*words[1:]) for words in commands if words[0] == "mcbrl")


@each_page
def test_the_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    blocks = list(BLOCK.finditer(text))
    kinds = {"sh", "text"} if page.name in WITHOUT_CODE else {"python", "sh", "output"}
    assert {block[1] for block in blocks} <= kinds
    assert len(re.findall(r"^ *```", text, re.MULTILINE)) == 2 * len(blocks)
    if any(block[1] == "output" for block in blocks):
        request.getfixturevalue("usual_work")
    names = {"__name__": "__main__"}
    printed = {block: printed_by(block, names) for block in blocks if block[1] in ("python", "sh")}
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
    shown = "within 0.58; worth 58.231 after 1.2 s\nalways: catch = stock − 5"
    assert agrees(shown, "within 0.61; worth  58.190 after 13.0 s\nalways: catch = stock − 5")
    for old, new in [("0.58", "0.66"), ("58.231", "56.931"), ("− 5", "− 6"), ("worth", "earns")]:
        assert not agrees(shown, shown.replace(old, new))


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
@pytest.mark.slow
def test_the_example_runs(path, tmp_path, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")  # sampling a posterior is worth optimising
    done = subprocess.run([sys.executable, path], cwd=tmp_path, capture_output=True, check=False)
    assert (done.returncode, bool(done.stdout)) == (0, True), done.stderr.decode()


@each_page
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
