"""Reads what was typed as the type that its setting wants.

Nothing is refused here: a value that does not fit is passed on, for a section's own shorthands to
expand or for validation to name.
"""

import os
import re
from collections.abc import Mapping
from typing import Any

from tts_irs.errors import InputError
from tts_irs.settings import yaml_text
from tts_irs.settings.schema import Kind
from tts_irs.settings.yaml_text import Unquoted

BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NULLS = ("", "~", "null", "none")
_MINUS = str.maketrans(dict.fromkeys("−‐‑‒–—﹣－", "-"))


def coerce(value: Any, kind: Kind) -> Any:
    """`value` with its text read as `kind` directs, at every depth. Safe to apply twice."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):  # arrays, tensors and their scalars
        value = value.tolist()
    if isinstance(value, str):
        value = _from_text(value, kind)
    if value is None and kind.takes_keys and not kind.takes_none:
        return {}  # a heading with nothing under it
    if isinstance(value, Mapping):
        if kind.takes(dict) and kind.child("").is_free:
            value = {key: _unquote_number(item) for key, item in value.items()}
        return {key: coerce(item, kind.child(str(key))) for key, item in value.items()}
    if isinstance(value, list | tuple):
        if len(value) == 1 and isinstance(value[0], Unquoted) and _wants_numbers(kind):
            value = _split(value[0], kind) or value  # MATLAB's [3 4 5]
        items = [coerce(item, kind.child(index)) for index, item in enumerate(value)]
        return tuple(items) if isinstance(value, tuple) and not kind.is_free else items
    if isinstance(value, bool) and kind.takes(int, float) and not kind.takes(bool):
        return str(value).lower()  # as text it is refused; pydantic would take True for 1
    return value


def number(text: str) -> int | float | None:
    """The decimal number that `text` spells, if any. `1e3` is whole, `1.0` is not."""
    text = yaml_text.tidy(text).strip().translate(_MINUS).lower()
    try:
        return int(text)
    except ValueError:
        pass
    try:
        value = float(re.sub(r"\.(?=inf|nan)", "", text))
    except ValueError:
        return None
    return int(value) if "e" in text and value.is_integer() and abs(value) < 2**53 else value


def _unquote_number(value: Any) -> Any:
    # A free group has no types to go by, and its reader would choke on max_steps: "100".
    return Unquoted(value) if isinstance(value, str) and number(value) is not None else value


def _wants_numbers(kind: Kind) -> bool:
    return kind.takes_list and not kind.child(0).takes(str)


def _from_text(text: str, kind: Kind) -> Any:
    if kind.is_free:
        return _guess(text) if isinstance(text, Unquoted) else text
    if kind.takes(str) and not isinstance(text, Unquoted):
        return text
    if text in kind.choices:
        return str(text)
    word = yaml_text.tidy(text).strip().lower()
    for choice in kind.choices:
        if word == str(choice).lower():
            return choice
    if word in _NULLS and (kind.takes_none or not kind.takes(str)):
        return None
    if word in BOOLEANS and kind.takes(bool):
        return BOOLEANS[word]
    if kind.takes(int, float) and number(word) is not None:
        return number(word)
    if word.startswith(("[", "{")) and (kind.takes_list or kind.takes_keys):
        return _bracketed(text)
    if kind.takes(str):
        return str(text)
    if kind.takes_list and (items := _split(text, kind)):
        return items
    if kind.sections and isinstance(text, Unquoted):  # a section's shorthand
        items = _split(text, kind)
        is_numbers = len(items) > 1 and all(number(item) is not None for item in items)
        return items if is_numbers else _guess(text)
    return str(text)


def _guess(text: str) -> Any:
    word = text.strip().lower()
    if word in _NULLS:
        return None
    if word in BOOLEANS:
        return BOOLEANS[word]
    if word.startswith(("[", "{")):
        return _bracketed(text)
    return str(text) if number(word) is None else number(word)


def _bracketed(text: str) -> Any:
    try:
        return yaml_text.parse(text)
    except InputError:
        return str(text)


def _split(text: str, kind: Kind) -> list[Unquoted]:
    """The items of `3,4,5`, `3 4 5` or `(3, 4, 5)`, or the rows of `1 2; 3 4`; none if unclear."""
    text = yaml_text.tidy(text).strip()
    if re.fullmatch(r"\([^()]*\)", text):
        text = text[1:-1].strip()
    has_rows = kind.child(0).takes_list
    if ";" in text:
        items = text.rstrip(";").split(";")
    elif "," in text and re.search(r"[^,\s]\s+[^,\s]", text):
        items = text.split() if has_rows else []  # else decimal commas, as in 3,5 4,5
    elif re.search(r"\d[, ]0\d", text):
        items = []  # 1,024 and 2,05 are single numbers
    elif has_rows and not kind.child(0).takes(int, float):
        items = [text]
    else:
        items = text.rstrip(",").split(",") if "," in text else text.split()
    if len(items) == 1 and _wants_numbers(kind) and not has_rows and number(items[0]) is None:
        return []  # a stray word is not a list of one
    return [Unquoted(item.strip()) for item in items]
