"""Every example and every code block runs. `.ci/run` itself covers the `make` and `pip` lines."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
WITHOUT_CODE = {"api.md", "architecture.md", "benchmarks.md", "plan-format.md"}


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "path", PAGES + sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name
)
def test_the_code_runs(path, tmp_path):
    code = (
        path.read_text(encoding="utf-8")
        if path.suffix == ".py"
        else "\n".join(blocks(path, "python"))
    )
    assert bool(code.strip()) == (path.name not in WITHOUT_CODE)
    (tmp_path / "script.py").write_text(code, encoding="utf-8")
    script = path if path.suffix == ".py" else "script.py"
    run = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, check=False)
    assert run.returncode == 0, run.stderr.decode()
    assert len(run.stdout.splitlines()) >= len(re.findall(r"^print\(", code, re.MULTILINE))
    for line in "".join(blocks(path, "sh")).splitlines():
        program, *words = shlex.split(line, comments=True)
        assert program in ("mcbrl", "make", "pip")
        if program == "mcbrl":
            subprocess.run([sys.executable, "-m", "mcbrl_ppl", *words], cwd=tmp_path, check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_no_block_escapes_by_its_fence(page):
    fences = re.findall(r"^ *```(.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    assert len(fences) == 2 * sum(len(blocks(page, kind)) for kind in ("python", "sh", "text"))


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
