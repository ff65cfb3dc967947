"""`write_report`: everything about a plan, in one folder."""

from __future__ import annotations

import base64
import hashlib
import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mcbrl_ppl._analysis.results import PlanResults
from mcbrl_ppl._io.graphs import export_graph
from mcbrl_ppl._io.plans import save_plan
from mcbrl_ppl._report import decision
from mcbrl_ppl._report.findings import Findings
from mcbrl_ppl._report.goal import goal_section
from mcbrl_ppl._report.outlook import outlook_section
from mcbrl_ppl._report.page import STYLE, tag
from mcbrl_ppl._report.technical import technical_part
from mcbrl_ppl._support.disk import PathLike, make_folder, replacing_together, write_lines
from mcbrl_ppl._support.errors import expect
from mcbrl_ppl._support.progress import progress_bar

_EXPORTS = "graph.dot", "graph.graphml", "graph.json"
_OPTIONAL_FILES = "size.png", "theorem.png", "loss.png", "rules.svg", "graph.svg", *_EXPORTS


def write_report(plan: PlanResults, folder: PathLike, *, title: str = "Plan") -> Path:
    """Write a self-contained `report.html`: a brief for whoever decides, and a technical part.

    Beside it go its figures, `summary.json`, `rules.md`, the graph as SVG, DOT, GraphML and JSON,
    and `plan.mcbrl` for `load_plan`. They replace an earlier report together, once all are written.
    On a large problem the costly analyses and the graph's exports are left out, and the page names
    the function that gives each.

    Args:
        plan: the result of `plan` or of `load_plan`.
        folder: it is made if need be.
        title: the page's heading.

    Returns:
        The page's path.

    Example:
        >>> import mcbrl_models, mcbrl_ppl as mc
        >>> mc.write_report(mc.plan(mcbrl_models.chain_world()), "results", title="Chain").name
        'report.html'
    """
    expect("plan", plan, PlanResults, "the result of plan")
    folder, found = make_folder(folder), Findings(plan)
    with progress_bar("Writing the report"), replacing_together() as changes:
        save_plan(plan, folder / "plan.mcbrl")
        write_lines(folder / "summary.json", [json.dumps(plan.to_dict(), indent=2)])
        rules = found.rules.to_markdown() if found.rules else "This report has no rules."
        write_lines(folder / "rules.md", [rules])
        for name in _EXPORTS if plan.graph is not None and found.can_export else ():
            export_graph(found.annotated or plan.graph, folder / name)
        body = [*_brief(found, folder), *technical_part(found, folder)]
        written = (draft for path, draft in changes.drafts.items() if path.name in _OPTIONAL_FILES)
        digests = " ".join(_digest(draft.read_bytes()) for draft in written)
        page = [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta name="files" content="{digests}">',
            f"{tag('title', title)}<style>{STYLE}</style>{tag('h1', title)}",
            *body,
            "</html>",
        ]
        write_lines(folder / "report.html", page)
        changes.obsolete += [path for path in _earlier_files(folder) if path not in changes.drafts]
    return folder / "report.html"


def _brief(found: Findings, folder: Path) -> Iterator[str]:
    """The sections, in the order in which a decision needs them."""
    yield from decision.now_section(found)
    yield from decision.policy_section(found, folder)
    if found.goal:
        yield from goal_section(found.goal)
        yield from outlook_section(found)
        return
    yield from decision.earnings_section(found)
    yield from outlook_section(found)
    yield from decision.sureness_section(found)
    yield from decision.information_section(found)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _earlier_files(folder: Path) -> Iterator[Path]:
    """A file counts only if the earlier page lists or shows it: otherwise it is the user's own."""
    for name in _OPTIONAL_FILES:
        with suppress(OSError):
            content, page = (folder / name).read_bytes(), (folder / "report.html").read_bytes()
            if (
                _digest(content).encode() in page
                or b'base64,%b"' % base64.b64encode(content) in page
            ):
                yield folder / name
