"""The list of settings in `--help`, written from the models."""

import json
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import PydanticUndefined, to_jsonable_python

from tts_irs.settings.schema import Kind


def reference(model: type[BaseModel], keys: Sequence[str], width: int) -> str:
    """Every setting under the top-level `keys`, in groups, with its description and default."""
    root = Kind.of(model)
    return "\n".join(_group(root, keys, "", None, "settings", width))


def _group(
    kind: Kind, keys: Sequence[str], prefix: str, defaults: Any, about: str, width: int
) -> Iterator[str]:
    # A section with a shorthand is both a setting and a group.
    settings = [key for key in keys if not _is_only_a_group(kind.child(key))]
    if settings or prefix:
        yield ""
        yield from textwrap.wrap(about if prefix else f"{about}:", width)
    for key in settings:
        field, child = kind.fields[key], kind.child(key)
        yield f"  --{prefix}{key}{_placeholder(child)}"
        text = f"{field.description or ''} {_default_note(_default(field, key, defaults))}"
        yield from textwrap.wrap(text, width, initial_indent=" " * 6, subsequent_indent=" " * 6)
    for key in keys:
        field, child = kind.fields[key], kind.child(key)
        if child.sections:
            title = f"{prefix}{key}: {'' if key in settings else field.description or ''}"
            inner = _default(field, key, defaults)
            yield from _group(child, list(child.fields), f"{prefix}{key}.", inner, title, width)


def _is_only_a_group(kind: Kind) -> bool:
    return bool(kind.sections) and len(kind.options) == len(kind.sections) + kind.takes_none


def _default(field: FieldInfo, key: str, section: Any) -> Any:
    # One class can serve several sections, each with defaults of its own.
    if isinstance(section, BaseModel) and hasattr(section, key):
        return getattr(section, key)
    return field.get_default(call_default_factory=True, validated_data={})


def _default_note(default: Any) -> str:
    if default is PydanticUndefined:
        return "(required)"
    if default is None:
        return "(default: unset)"
    if default == {} or isinstance(default, BaseModel):
        return ""
    if isinstance(default, float) and float(f"{default:g}") == default:
        return f"(default: {default:g})"
    text = json.dumps(to_jsonable_python(default), ensure_ascii=False).replace('"', "")
    return f"(default: {text})"


def _placeholder(kind: Kind) -> str:
    if kind.takes(dict):
        return ".KEY VALUE"
    forms = {
        "NUMBER": kind.takes(float),
        "INTEGER": kind.takes(int) and not kind.takes(float),
        "true|false": kind.takes(bool),
        "TEXT": kind.takes(str),
        "LIST": kind.takes_list,
    }
    names = [str(choice) for choice in kind.choices] + [form for form in forms if forms[form]]
    return f" {'|'.join(names) or 'VALUE'}"
