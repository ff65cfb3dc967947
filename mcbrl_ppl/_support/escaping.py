"""Users' text, kept as text in pages and pictures."""

import re


def printable(text: str) -> str:
    """With the characters that XML forbids, or that nobody can see, written as escapes."""
    return re.sub(
        "[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]", lambda found: ascii(found[0])[1:-1], text
    )


def dot_string(*lines: str) -> str:
    """Quoted so that Graphviz shows these lines as they are."""
    escaped = (printable(line).replace("\\", "\\\\").replace('"', '\\"') for line in lines)
    return '"' + "\\n".join(escaped).replace("&", "&amp;") + '"'
