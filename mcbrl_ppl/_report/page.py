"""The pieces of a self-contained HTML page. Whatever they are given stays text."""

from __future__ import annotations

import base64
import html
import io
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcbrl_ppl._model.labels import label_text
from mcbrl_ppl._support.disk import replacing
from mcbrl_ppl._support.escaping import printable
from mcbrl_ppl._support.rounding import decimals, fixed

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; overflow-wrap: break-word }
body { max-width: 50rem; margin: 2rem auto; padding: 0 1rem }
h1 { line-height: 1.2 } h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
pre { background: #f5f6f8; padding: .8rem; overflow: auto; font-size: 13px }
img { max-width: 100% } .wide { overflow: auto } .wide svg { max-width: 100%; height: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .4rem 0 }
th, td { padding: .2rem .6rem; text-align: right; white-space: nowrap }
@media (max-width: 30rem) { th, td { padding: .2rem .3rem; font-size: 14px } }
.words th:first-child, .words td:first-child, .rules td { text-align: left; white-space: normal }
.words td:first-child { min-width: 7em } .words th, .words td:last-child { white-space: normal }
tr { border-bottom: 1px solid #eee }
.rules { background: #f5f6f8; padding: .6rem .8rem; margin: .6rem 0; border-radius: 6px }
.rules td:last-child { font-weight: 600; min-width: 9.5em } .rules tr { border: 0 }
.action { font-size: 1.3rem; font-weight: 600; padding: .6rem .9rem; background: #e8f1fa }
.warning { background: #fff3cd; padding: .7rem 1rem } .note { color: #555; font-size: 14px }
.technical { margin-top: 4rem; border-top: 3px solid #222 }
.bar { background: linear-gradient(90deg, #a9cdee var(--share), transparent 0); min-width: 3rem }
@media print {
  body { font-size: 11pt; margin: 0; max-width: none } h2, h3 { break-after: avoid }
  img, svg, tr, .rules { break-inside: avoid } .technical { break-before: page; border: 0 }
  .wide, pre { overflow: visible } pre, th, td { white-space: pre-wrap; font-size: 9pt }
}
"""


class Amounts(NamedTuple):
    """Writes all totals of one quantity to the same place. Bounds are rounded so that they hold."""

    places: int

    @staticmethod
    def suiting(values: Sequence[float]) -> Amounts:
        return Amounts(decimals(values, 4) if any(values) else 3)

    def __call__(self, value: float, sign: str = "") -> str:
        return fixed(value, self.places, sign)

    def up(self, bound: float) -> str:
        return self(np.ceil(bound * 10.0**self.places) / 10.0**self.places)

    def down(self, bound: float) -> str:
        return self(np.floor(bound * 10.0**self.places) / 10.0**self.places)

    def shows(self, value: float) -> bool:
        return bool(round(value, self.places))

    def with_error(self, value: float, standard_error: float | None, sign: str = "") -> str:
        margin = 2 * (standard_error or 0.0)
        return self(value, sign) + f" ± {self(margin)}" * self.shows(margin)

    def lead(self, lead: float, other: float) -> str:
        """As in "earns 2.5 (10.0%) more than", where `other` is the value that is led."""
        if not self.shows(lead):
            return "the same as"
        ratio = abs(lead / other) if other * (other + lead) > 0 else 0.0
        share = f" ({ratio:.1%})" * (0.0005 < ratio < 10)
        return f"{self(abs(lead))}{share} {'more' if lead > 0 else 'less'} than"


def paragraph(*sentences: str, kind: str = "") -> str:
    text = html.escape(printable(" ".join(filter(None, sentences))))
    return f'<p class="{kind}">{text}</p>' if kind else f"<p>{text}</p>"


def left_out(what: str, function: str) -> str:
    return paragraph(f"Left out to save time: {what}. In Python, use {function}.", kind="note")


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
    description = html.escape(printable(description))
    return (
        f'<img alt="{description}" width="{figure.get_figwidth() * 90:.0f}" '
        f'src="data:image/{kind};base64,{data}">'
    )
