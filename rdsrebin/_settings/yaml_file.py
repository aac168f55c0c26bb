"""Reads YAML as mappings, lists and text, and remembers the line of each key.

Scalars stay text, for the parsers that also read flags: YAML 1.1 would make 040 octal, 1:2 sixty-two and 5e-1 a
string. Only the parser's events are used, so no tag can construct an object.
"""

import codecs
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import yaml

from rdsrebin._errors import InputError
from rdsrebin._settings.values import Parser, nearest, parsed, shown

MAX_BYTES = 4 << 20
MAX_DEPTH = 16
MAX_VALUES = 1_000_000
"""With every alias counted at its full size."""

_NULLS = ("", "~", "null", "Null", "NULL")
_PLAIN_TAGS = {None, "!", *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "seq", "map"))}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Section(dict[str, Any]):
    """A YAML mapping. Keys are in lower case with _ for -; values are text, None, lists or Sections."""

    def __init__(self, file: Path, line: int) -> None:
        super().__init__()
        self.file, self.line = file, line
        self.lines: dict[str, int] = {}

    def where(self, key: str = "") -> str:
        """The start of a message about `key`, or about the whole mapping."""
        return f"{self.file}, line {self.lines.get(key, self.line)}"

    def parsed(self, key: str, parser: Parser, default: Any = None) -> Any:
        """The value of `key` through a parser of `values`; `default` if there is none."""
        return default if self.get(key) is None else parsed(f"{self.where(key)}: {key}", parser, self[key])

    def child(self, key: str) -> "Section":
        """The mapping under `key`, which may be absent or empty."""
        value = self.get(key) or Section(self.file, self.lines.get(key, self.line))
        if not isinstance(value, Section):
            raise InputError(f"{self.where(key)}: {key} must be a mapping. Put indented 'key: value' lines under it.")
        return value

    def allow_only(self, keys: Iterable[str], listed_by: str = "") -> None:
        """Refuse any other key. `listed_by` says where a long list of keys can be found."""
        known = list(keys)
        for key in self:
            if key not in known:
                guess = nearest(key, known)
                remedy = f"Did you mean '{guess}'?" if guess else listed_by or f"The keys are {', '.join(known)}."
                raise InputError(f"{self.where(key)}: unknown key {shown(key)}. {remedy}")


def load_yaml(file: Path) -> Section:
    """The one mapping that a YAML file holds."""
    text = _read_text(file)
    try:
        escaped = "\\udc" in text.lower()  # a byte of a file name that is not UTF-8, which the C library refuses
        events = yaml.parse(text, yaml.BaseLoader if escaped else getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        documents = [document for document in _Builder(file, events).documents() if document is not None]
    except yaml.MarkedYAMLError as error:
        marks = [mark.line + 1 for mark in (error.problem_mark, error.context_mark) if mark]
        cause = ", ".join(part for part in (error.context, error.problem) if part)
        line = min(marks, default=1)
        raise InputError(f"{file}, line {line}: not valid YAML ({cause}). {_remedy(text, line)}") from None
    except yaml.YAMLError:
        raise InputError(f"{file}: holds characters that are not text. Give a YAML file.") from None
    if len(documents) > 1:
        raise InputError(f"{file}: holds {len(documents)} YAML documents. Remove the '---' between them.")
    if not documents:
        raise InputError(f"{file}: is empty. Write one 'key: value' to a line.")
    if not isinstance(documents[0], Section):
        raise InputError(f"{file}: holds no keys. Write one 'key: value' to a line, with a space after the colon.")
    return documents[0]


def _remedy(text: str, line: int) -> str:
    """The parser often stumbles one line away from the fault."""
    nearby = "".join(text.splitlines()[max(line - 2, 0) : line + 1])
    for character, name in (("\t", "tabs"), ("\xa0", "no-break spaces")):
        if character in nearby:
            return f"Replace the {name} near that line with ordinary spaces."
    return "Write one 'key: value' to a line, and put quotes round text that holds ': ' or starts with * or a bracket."


def _read_text(file: Path) -> str:
    try:
        with file.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{file}: cannot be read ({error.strerror}). Check the path.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{file}: is over the {MAX_BYTES >> 20} MB that a YAML file may have. Is it the right file?")
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    try:
        return content.decode(encoding, "surrogateescape").translate(_COMMENT_SAFE)
    except UnicodeError:
        raise InputError(f"{file}: is not valid {encoding.upper()} text. Save it as UTF-8.") from None


_UNKNOWN = "\ufffd"
_COMMENT_SAFE = dict.fromkeys(range(0xDC80, 0xDD00), _UNKNOWN)
"""Bytes of a legacy code page do no harm in a comment. In a value they are refused, since they could be anything."""


class _Builder:
    """Builds values from the parser's events, within the limits."""

    def __init__(self, file: Path, events: Iterable[Any]) -> None:
        self.file, self.events = file, iter(events)
        self.anchors: dict[str, tuple[Any, int, int]] = {}
        """Each with its value, the number of values in it, and their depth below it."""
        self.count = self.deepest = 0

    def documents(self) -> Iterator[Any]:
        for event in self.events:
            if isinstance(event, yaml.NodeEvent):
                yield self.value(event, 1)

    def refusal(self, event: Any, cause: str) -> InputError:
        return InputError(f"{self.file}, line {event.start_mark.line + 1}: {cause}")

    def value(self, event: Any, depth: int) -> Any:
        self.deepest = max(self.deepest, depth)
        if self.deepest > MAX_DEPTH:
            raise self.refusal(event, f"nested more than {MAX_DEPTH} deep. Flatten it.")
        if self.count > MAX_VALUES:
            raise self.refusal(event, f"more than {MAX_VALUES:,} values. Split the file.")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.refusal(event, f"*{event.anchor} names no earlier anchor. Put a pattern in quotes.")
            value, size, height = self.anchors[event.anchor]
            self.count, self.deepest = self.count + size, max(self.deepest, depth + height)
            return value
        if event.tag not in _PLAIN_TAGS:
            raise self.refusal(event, f"the tag {shown(event.tag)} is not allowed. Write a plain value.")
        count, deepest = self.count, self.deepest
        self.count, self.deepest = count + 1, depth
        if isinstance(event, yaml.ScalarEvent):
            value = self.scalar(event)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self.value(item, depth + 1) for item in self.members()]
        else:
            value = self.section(event, depth)
        if event.anchor:
            self.anchors[event.anchor] = value, self.count - count, self.deepest - depth
        self.deepest = max(self.deepest, deepest)
        return value

    def members(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def scalar(self, event: Any) -> str | None:
        if _UNKNOWN in event.value:
            raise self.refusal(event, "has a character that is not UTF-8. Save the file as UTF-8.")
        return None if not event.style and event.value in _NULLS else event.value

    def section(self, start: Any, depth: int) -> Section:
        section = Section(self.file, start.start_mark.line + 1)
        merged: list[Any] = []
        for event in self.members():
            key, value = self.value(event, depth + 1), self.value(next(self.events), depth + 1)
            if not isinstance(key, str):
                raise self.refusal(event, "a key must be a name. Write 'key: value'.")
            key = key.strip().lower().replace("-", "_")
            if key in section:
                raise self.refusal(event, f"'{key}' is repeated from line {section.lines[key]}. Keep one of them.")
            if key == "<<":
                merged += value if isinstance(value, list) else [value]
            else:
                section[key], section.lines[key] = value, event.start_mark.line + 1
        for other in merged:
            if not isinstance(other, Section):
                raise self.refusal(start, "<< merges only mappings. Give it the alias of one.")
            for key in other.keys() - section.keys():
                section[key], section.lines[key] = other[key], other.lines[key]
        return section
