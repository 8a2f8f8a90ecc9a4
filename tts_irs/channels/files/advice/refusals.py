"""Readings that fit the shapes, but leave out a part of the channel."""

from collections import Counter

from tts_irs.channels.files.advice import hints
from tts_irs.channels.files.advice.candidates import imaginary_part, twins, unread_direct_links
from tts_irs.channels.files.catalog import Catalog, some
from tts_irs.channels.files.formats.variable import Variable
from tts_irs.channels.files.layouts.naming import standard_role
from tts_irs.channels.files.layouts.source import Reading, Source
from tts_irs.errors import InputError


def refuse_half_a_channel(catalog: Catalog, reading: Reading) -> None:
    for source in reading.sources.values():
        if source.join == "c":
            _refuse_swapped_parts(source)
        elif source.first.real and "c" not in source.letters:
            _refuse_real_parts_alone(catalog, reading, source)


def _refuse_real_parts_alone(catalog: Catalog, reading: Reading, source: Source) -> None:
    name, pair = source.first.name, imaginary_part(catalog, source.first)
    parts = [(name, pair[0])] if pair and pair[0] not in reading.names else []
    files = {variable.file.name for variable in source.variables if variable.file}
    parts += [
        (f"{file}:{name}", f"{other}:{name}")
        for file in sorted(files)
        for other, _ in hints.imaginary_names(file, plainly=True)
        if other in files
    ]
    if parts:
        raise InputError(
            f"{parts[0][0]} holds only the real parts, and {parts[0][1]} the imaginary ones. "
            "Name both, and join them along c."
        )
    for twin in twins(catalog, source.first):
        if hints.holds_phases_of(twin, name):
            raise InputError(
                f"{name} holds only the magnitudes, and {twin} the phases. Save them as one "
                "complex array."
            )


def _refuse_swapped_parts(source: Source) -> None:
    first, second = map(_full_name, source.parts[0])
    if first in dict(hints.imaginary_names(second, plainly=True)):
        raise InputError(f"Along c the real parts come first, so give name: [{second}, {first}].")


def _full_name(variable: Variable) -> str:
    file = variable.file
    return f"{file.name}:{variable.name}" if file and file.stem != variable.name else variable.name


def refuse_unnamed_direct_link(catalog: Catalog, reading: Reading) -> None:
    """Dropping a direct link that is merely called `hd` would give a wrong design in silence."""
    if "h_d" in reading.sources or "h" in reading.sources:
        return
    whole = _long_axes((reading.part_slots[0], *reading.sizes[1:], *reading.axes.counts))
    found = unread_direct_links(catalog)
    for name in catalog.unused(reading.names):
        variable = catalog.variables[name][0]
        is_half = imaginary_part(catalog, variable)
        if variable.problem or (variable.real and not is_half) or standard_role(name) == "h":
            continue
        own = _long_axes(variable.shape)  # one user's, or a constant one, has fewer
        if own == whole or (own < whole and hints.is_direct_link(name)):
            found.append(name)
    if found:
        raise InputError(
            f"There is no h_d, but {some(found)} may be a direct link. "
            "If there is none, give a layout without h_d."
        )


def _long_axes(shape: tuple[int, ...]) -> Counter[int]:
    return Counter(size for size in shape if size > 1)
