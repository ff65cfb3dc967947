"""The pieces of a self-contained HTML page. Whatever they are given stays text."""

import base64
import html
import io
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from mcbrl_ppl._model.labels import label_text
from mcbrl_ppl._support.disk import replacing
from mcbrl_ppl._support.escaping import printable

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; overflow-wrap: break-word }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
pre { background: #f5f6f8; padding: .8rem; overflow: auto; font-size: 14px }
img { max-width: 100% } .wide { overflow: auto } .wide svg { max-width: 100%; height: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .6rem; text-align: right; white-space: nowrap }
@media (max-width: 30rem) { th, td { padding: .2rem .3rem; font-size: 14px } }
.words th:first-child, .words td:first-child, .rules td { text-align: left; white-space: normal }
.words td:first-child { min-width: 7em } .words th, .words td:last-child { white-space: normal }
tr { border-bottom: 1px solid #eee }
.rules { background: #f5f6f8; padding: .6rem .8rem; margin: .6rem 0; border-radius: 6px }
.rules td:last-child { font-weight: 600; min-width: 9.5em } .rules tr { border: 0 }
.warning { background: #fff3cd; padding: .7rem 1rem }
.bar { background: linear-gradient(90deg, #a9cdee var(--share), transparent 0); min-width: 3rem }
"""


def tag(name: str, text: Any) -> str:
    return f"<{name}>{html.escape(printable(label_text(text)))}</{name}>"


class Probability(float):
    """A table shows it as a bar."""


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], kind: str = "") -> str:
    def cell(item: Any) -> str:
        if isinstance(item, Probability):
            return f'<td class="bar" style="--share: {item:.0%}">{item:.0%}</td>'
        return tag("td", item)

    lines = ["".join(tag("th", name) for name in header)] * bool(header)
    lines += ["".join(map(cell, row)) for row in rows]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="wide {kind}"><table>{body}</table></div>'


def image(figure: Any, description: str, path: Path | None = None) -> str:
    """An <img> of the figure, also saved at any `path`. It is SVG unless that ends in .png."""
    from matplotlib import rc_context

    kind = "png" if path and path.suffix == ".png" else "svg+xml"
    with rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from" if kind != "png" else "$^")
        figure.savefig(picture := io.BytesIO(), format=kind[:3], dpi=150)
    if path:
        with replacing(path) as file:
            file.write(picture.getvalue())
    data = base64.b64encode(picture.getvalue()).decode()
    return (
        f'<img alt="{description}" width="{figure.get_figwidth() * 90:.0f}" '
        f'src="data:image/{kind};base64,{data}">'
    )
