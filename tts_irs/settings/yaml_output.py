"""Writes YAML that `yaml_text` and `coercion` read back exactly, as does any other reader."""

import re
from typing import Any

import yaml

from tts_irs.settings import yaml_text
from tts_irs.settings.coercion import coerce
from tts_irs.settings.schema import Kind


def to_yaml(values: dict[str, Any]) -> str:
    text = yaml.dump(values, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=2**20)
    # Reading tidies odd spaces away. They can only be inside double quotes, so escape them.
    return "".join(c if yaml_text.tidy(c) == c else f"\\u{ord(c):04x}" for c in text)


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_text(self, text: str) -> yaml.Node:
        is_word = re.fullmatch(r"[\w/][\w/.-]*", text)
        is_plain = is_word and coerce(yaml_text.Unquoted(text), Kind.of(Any)) == text
        return self.represent_scalar("tag:yaml.org,2002:str", text, None if is_plain else '"')

    def represent_items(self, items: Any) -> yaml.Node:
        one_line = not any(isinstance(item, dict | list | tuple) for item in items)
        return self.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=one_line)


_Dumper.add_representer(str, _Dumper.represent_text)
_Dumper.add_representer(list, _Dumper.represent_items)
_Dumper.add_representer(tuple, _Dumper.represent_items)
