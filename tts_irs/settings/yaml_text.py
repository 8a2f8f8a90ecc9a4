"""From the bytes of a config to dicts, lists and text.

YAML gives only the structure. What `010`, `1:30` or `no` means depends on the setting, so scalars
stay text here and `coercion` reads them.
"""

import codecs
import re
from typing import Any

import yaml

from tts_irs.errors import InputError

_MOST_VALUES = 100_000  # counted with aliases expanded, which is what an alias bomb inflates
_DEEPEST = 32
_QUOTES = "“”„‟‘’‚‛«»"
_ODD_SPACES = re.compile("[\u00a0\u2000-\u200a\u202f\u205f\u3000]")
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "seq", "map")}
# UTF-32 first: its little-endian mark begins with that of UTF-16.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")


class Unquoted(str):
    """Text typed without quotes, which may yet turn out to be a number, a boolean or null."""


def decode(raw: bytes) -> str:
    try:
        return raw.decode(_encoding(raw))
    except UnicodeDecodeError as error:
        if error.encoding != "utf-8" or b"\0" in raw:
            raise InputError("this is not a text file, or it is cut off") from None
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line}: byte 0x{raw[error.start]:02x} is not UTF-8. The file is probably in a "
            "legacy code page such as Windows-1252; save it as UTF-8"
        ) from None


def _encoding(raw: bytes) -> str:
    for encoding in _WIDE_ENCODINGS:
        # Without a mark, the zero bytes around an ASCII first character tell the encoding.
        first = codecs.decode(raw[: len("a".encode(encoding))], encoding, "ignore")
        if first == "\ufeff" or "\0" < first < "\x7f":
            return encoding
    return "utf-8"


def tidy(text: str) -> str:
    """Undo what word processors and web pages do to spaces."""
    return _ODD_SPACES.sub(" ", _INVISIBLE.sub("", text))


def scalar(text: str) -> str:
    """One value as typed. Typographic quotes count as quotes."""
    if len(text) > 1 and text[0] in _QUOTES and text[-1] in _QUOTES:
        return text[1:-1].strip()
    return Unquoted(text)


def parse(text: str) -> Any:
    """The one YAML document in `text`, with dotted keys nested; None if there is none."""
    lines = re.split(r"\r\n|\r|\n", tidy(text).rstrip("\x1a"))
    text = "\n".join(_without_tabs(line, number) for number, line in enumerate(lines, 1))
    try:
        documents = [node for node in yaml.compose_all(text, yaml.BaseLoader) if node.value != ""]
    except yaml.MarkedYAMLError as error:
        raise InputError(_syntax_message(error, lines)) from None
    except yaml.YAMLError:
        raise InputError("this is not YAML text: it holds control characters") from None
    except RecursionError:
        raise InputError("the values are nested too deeply") from None
    if len(documents) > 1:
        raise _refusal(documents[1], "a second YAML document starts; remove the `---` before it")
    return _Builder().build(documents[0], depth=0) if documents else None


def _without_tabs(line: str, number: int) -> str:
    # How deep a tab indents is a guess; anywhere else it is just a space.
    if re.match(r" *\t\s*[^\s#]", line):
        raise InputError(f"line {number} is indented with a tab; YAML needs spaces")
    return line.replace("\t", " ")


def _syntax_message(error: yaml.MarkedYAMLError, lines: list[str]) -> str:
    unclosed = "flow" in str(error.context) or "end of stream" in str(error.problem)
    mark = error.context_mark if unclosed or "simple key" in str(error.context) else None
    mark = mark or error.problem_mark
    index = min(mark.line, len(lines) - 1) if mark else 0
    if "double-quoted" in str(error.context) and "\\" in lines[index]:
        advice = "Put a path with backslashes in single quotes"
    elif unclosed:
        advice = "Check the brackets, commas and quotes"
    else:
        advice = "Check the indentation, and that a colon and a space follow each key"
    shown = lines[index].strip()[:60]
    return f"line {index + 1} ({shown!r}) is not valid YAML: {error.problem}. {advice}"


def _refusal(node: yaml.Node, cause: str) -> InputError:
    return InputError(f"line {node.start_mark.line + 1}: {cause}")


class _Builder:
    """Turns YAML nodes into plain containers, within a budget."""

    def __init__(self) -> None:
        self.count = 0

    def build(self, node: yaml.Node, depth: int) -> Any:
        self.count += 1
        if self.count > _MOST_VALUES:
            raise InputError(f"there are over {_MOST_VALUES} values once aliases are expanded")
        if depth > _DEEPEST:
            raise _refusal(node, "the values are nested too deeply, or an alias contains itself")
        if node.tag not in _TAGS:
            raise _refusal(node, f"YAML tags are not read; remove {node.tag!r}")
        if isinstance(node, yaml.ScalarNode):
            return node.value if node.style else scalar(node.value)
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, depth + 1) for item in node.value]
        return self._mapping(node, depth)

    def _mapping(self, node: yaml.Node, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        inherited: dict[str, Any] = {}
        seen = set()
        for key_node, value_node in node.value:
            if not isinstance(key_node, yaml.ScalarNode):
                raise _refusal(key_node, "a key must be a name")
            key = str(scalar(key_node.value))
            if key in seen:
                raise _refusal(key_node, f"{key} is given twice")
            seen.add(key)
            parts = key.split(".")
            value = self.build(value_node, depth + len(parts))
            if key == "<<":
                for parent in value if isinstance(value, list) else [value]:
                    if not isinstance(parent, dict):
                        raise _refusal(key_node, "`<<` needs a group of settings")
                    inherited = parent | inherited
                continue
            for part in reversed(parts):
                value = {part: value}
            _join(own, value, key_node)
        return inherited | own


def _join(target: dict[str, Any], addition: dict[str, Any], node: yaml.Node, at: str = "") -> None:
    for key, value in addition.items():
        if key not in target:
            target[key] = value
        elif isinstance(target[key], dict) and isinstance(value, dict):
            _join(target[key], value, node, f"{at}{key}.")
        else:
            raise _refusal(node, f"{at}{key} is given twice")
