"""XML as a small tree that remembers line numbers. Entities are refused."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any
from xml.sax import ContentHandler, SAXParseException

from defusedxml import DefusedXmlException, sax

from mcbrl_ppl._io.parsing import Malformed
from mcbrl_ppl._support.errors import unknown


@dataclass
class Element:
    """An XML element, with the line that it starts on. Its text is in `pieces`."""

    tag: str
    attributes: dict[str, str]
    line: int
    children: list[Element] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)

    @property
    def words(self) -> list[str]:
        return "".join(self.pieces).split()

    def all(self, *tags: str) -> list[Element]:
        return [child for child in self.children if child.tag in tags]

    def one(self, *tags: str) -> Element:
        found = self.all(*tags)
        if len(found) != 1:
            raise Malformed(
                self.line, f"<{self.tag}> needs one <{'> or <'.join(tags)}>, but has {len(found)}."
            )
        return found[0]

    def attribute(self, name: str) -> str:
        if name not in self.attributes:
            raise Malformed(self.line, f"<{self.tag}> needs the attribute {name}.")
        return self.attributes[name].strip()

    def allow_attributes(self, *names: str) -> None:
        """Refuse other attributes, since a misspelt optional one would silently get its default."""
        for name in self.attributes:
            if name not in names and ":" not in name and name != "xmlns":
                raise Malformed(self.line, unknown(f"<{self.tag}> attribute", name[:40], names))

    def check(self, children: Mapping[str, tuple[str, ...] | None]) -> None:
        """Refuse whatever a reader would skip.

        `children` has the tags that an element may hold, or None where its content does not
        matter. An element that is not listed holds text, and no other does.
        """
        allowed = children.get(self.tag, ())
        if allowed is None:
            return
        if self.tag in children and self.words:
            text = " ".join(self.words)[:40]
            raise Malformed(self.line, f"<{self.tag}> cannot hold text, but has {text!r}.")
        for child in self.children:
            if child.tag not in allowed:
                only = f", only <{'>, <'.join(allowed)}>" if allowed else ""
                raise Malformed(child.line, f"<{self.tag}> cannot hold <{child.tag[:40]}>{only}.")
            child.check(children)


class _Builder(ContentHandler):
    """Builds the tree of `Element`s from the parser's events."""

    def __init__(self, parser: Any) -> None:
        super().__init__()
        self.parser, self.open = parser, [Element("file", {}, 1)]

    def startElement(self, name: str, attrs: Any) -> None:
        line = self.parser.getLineNumber()
        if len(self.open) > 100:
            raise Malformed(line, "elements are nested beyond the limit of 100.")
        self.open.append(Element(name, dict(attrs), line))
        self.open[-2].children.append(self.open[-1])

    def endElement(self, name: str) -> None:
        self.open.pop()

    def characters(self, content: str) -> None:
        self.open[-1].pieces.append(content)


def is_xml(text: str) -> bool:
    return bool(re.match(r"\s*<", text))


def parse_xml(text: str, root: str) -> Element:
    # The text is decoded already, whatever its declaration says.
    text = re.sub(r"\A\s*<\?xml[^>]*>", lambda found: "\n" * found[0].count("\n"), text)
    parser = sax.make_parser()
    builder = _Builder(parser)
    parser.setContentHandler(builder)
    try:
        parser.feed(text)
        parser.close()
    except SAXParseException as error:
        raise Malformed(
            error.getLineNumber() or 1, f"this is not well-formed XML ({error.getMessage()})."
        ) from None
    except DefusedXmlException:
        raise Malformed(
            parser.getLineNumber(), "XML entities are refused: the limit is none."
        ) from None
    return builder.open[0].one(root)
