"""Users' text, kept as text in pages and pictures."""

import re

_DOT_PIECE = 2000  # characters; Graphviz reads at most 16,384 bytes between quotes
_LONGEST_SHOWN = 200  # characters; Graphviz cannot lay out a very wide box


def printable(text: str) -> str:
    """The text with escapes for the characters that XML forbids, or that nobody can see."""
    return re.sub(
        "[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]", lambda found: ascii(found[0])[1:-1], text
    )


def dot_string(*lines: str, left: bool = False) -> str:
    """Quoted so that Graphviz reads these lines as they are, in pieces if they are long."""
    text = "\n".join(map(printable, lines)) + "\n" * left
    pieces = (text[at : at + _DOT_PIECE] for at in range(0, len(text) or 1, _DOT_PIECE))
    escapes = str.maketrans(
        {"\\": "\\\\", '"': '\\"', "&": "&amp;", "\n": "\\l" if left else "\\n"}
    )
    return " + ".join(f'"{piece.translate(escapes)}"' for piece in pieces)


def shortened(text: str) -> str:
    """A label cut short for a picture. Both ends stay, since long labels often differ at one."""
    half = _LONGEST_SHOWN // 2
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:half]}…{text[1 - half :]}"
