"""Readings that fit the shapes, but may not be what the file's owner means."""

import json
import re
from collections.abc import Iterator

import numpy as np

from tts_irs.channels.files.advice import hints
from tts_irs.channels.files.advice.candidates import twins
from tts_irs.channels.files.advice.message import layout_block
from tts_irs.channels.files.catalog import Catalog, some
from tts_irs.channels.files.formats.variable import as_numbers
from tts_irs.channels.files.layouts.axes import MEANINGS, factors
from tts_irs.channels.files.layouts.presets import preset_orders
from tts_irs.channels.files.layouts.source import Reading, Source
from tts_irs.settings.layout import ALL_AXES, CHOOSE, EQUATIONS, Layout

_MAX_COMPARED = 2**24  # numbers loaded to see whether two files repeat a link


def warnings_for(catalog: Catalog, reading: Reading) -> Iterator[str]:
    layout = reading.layout or Layout()
    if rival := reading.rival:
        yield _with_layout(
            f"{catalog.origin} is read with {reading.sizes_text()}. For {rival.sizes_text()}",
            rival,
            layout,
        )
    if not any(layout.entry(r).join for r in layout.roles) and (letter := _files_axis(reading)):
        size = reading.sizes.users if letter == "k" else reading.sizes.elements
        yield _with_layout(
            f"the files of {catalog.origin} are joined as slots, so {letter.upper()} = {size}. "
            f"If that is meant, give h_r join: s. If each file holds other {MEANINGS[letter]}, "
            f"{size * len(reading.part_slots)} in all",
            reading,
            layout,
            join=letter,
        )
    if not (layout.convention or layout.preset) and _has_sionnas_axes(reading):
        yield (
            f"{catalog.origin} has Sionna's axes, but is read as {EQUATIONS['columns']}. If Sionna "
            "wrote it, the design is wrong: give data.layout.preset sionna. If the equation is "
            "right, give data.layout.convention columns"
        )
    if not layout.roles:
        yield from _left_out(catalog, reading)
    if "h" in reading.sources and layout.convention == "rows" and not layout.h:
        yield (
            "the convention 'rows' does not apply to h, which is read as y = h^H w. "
            "If your code has y = h w, add --data.layout.h.conjugate true; if not, false"
        )


def _files_axis(reading: Reading) -> str:
    """k or n if the files seem to hold users or surfaces: by their names, or a repeated link."""
    files = max(([part[0].file for part in s.parts] for s in reading.sources.values()), key=len)
    if len(set(files)) < 2 or len(set(reading.part_slots)) > 1:
        return ""
    names = [file.name for file in files if file]
    if hints.counts(names, "user"):
        return "k"
    if not (G := reading.sources.get("G")):
        return ""
    h_d, has_one_user = reading.sources.get("h_d"), reading.sizes.users == 1
    if _repeats(G) and (hints.counts(names, "user", "u", "k") or (has_one_user and _varies(G))):
        return "k"
    is_counted = hints.counts(names, "surface")
    is_shared = _repeats(h_d) and (is_counted or _varies(h_d)) if h_d else is_counted
    return "n" if is_shared and not _repeats(G) else ""


def _repeats(source: Source) -> bool:
    """Whether the first two files have the same link."""
    if len(source.parts) < 2 or source.first.size > _MAX_COMPARED:
        return len(source.parts) < 2
    first, second = (as_numbers(part[0].load()) for part in source.parts[:2])
    return np.array_equal(first, second)


def _varies(source: Source) -> bool:
    """From slot to slot, and in each file: a constant link repeats in files of slots too."""
    if len(source.parts) < 2 or not factors(source.first, source.axes, "s"):
        return False
    return bool(np.diff(as_numbers(source.first.load()), axis=source.axes.index("s")).any())


def _has_sionnas_axes(reading: Reading) -> bool:
    return "G" in reading.sources and all(
        len(s.first.shape) == len(preset_orders("sionna", role, s.first)[0])
        for role, s in reading.sources.items()
    )


def _left_out(catalog: Catalog, reading: Reading) -> Iterator[str]:
    """Unused arrays that look like more of a link."""
    unused = [catalog.variables[name][0] for name in catalog.unused(reading.names)]
    for source in reading.sources.values():
        name = source.first.name
        is_numbered = re.compile(re.escape(name) + r"_?\d+").fullmatch
        more = [v.name for v in unused if is_numbered(v.name) and not (v.problem or v.real)]
        if "c" not in source.letters:
            more += [twin for twin in twins(catalog, source.first) if name in twin]
        if more:
            yield (
                f"{name} is read without {some(more)}. To add users, surfaces or imaginary parts, "
                "join them in data.layout; to leave them out, name the links there"
            )


def _with_layout(start: str, reading: Reading, layout: Layout, join: str = "") -> str:
    """`start`, and the user's own layout as changed to give this reading."""
    entries = [
        f"{key}: {value}"
        for key in ("preset", "convention", "users")
        if (value := getattr(layout, key))
    ]
    text = f"{start}, paste this into a config file."
    if not entries and not layout.roles:
        entries.append(f"convention: {CHOOSE}  # columns or rows")
        ways = [f"{name} for {equation}" for name, equation in EQUATIONS.items()]
        text += f" The convention is {', and '.join(ways)}."
    for role, source in reading.sources.items():
        entry = layout.entry(role).model_dump(exclude_defaults=True) | {"axes": source.axes}
        entry |= {"join": join} if join and join in ALL_AXES[role] else {}
        fields = [f"{key}: {json.dumps(value, ensure_ascii=False)}" for key, value in entry.items()]
        entries.append(f"{role}: {{{', '.join(fields)}}}")
    return "\n".join([text, *layout_block(entries)])
