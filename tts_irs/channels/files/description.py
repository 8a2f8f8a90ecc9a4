"""Tells the user exactly how their data were read."""

from tts_irs.channels.files.catalog import Catalog
from tts_irs.channels.files.fitting import Reading, Source
from tts_irs.channels.files.naming import standard_role
from tts_irs.settings.layout import WITH_DIRECT

_MAX_NAMED = 12


def describe(catalog: Catalog, reading: Reading, how: str) -> str:
    sources, sizes = reading.sources, reading.sizes
    elements = "" if "h" in sources else f"N = {sizes.elements}, "
    lines = [
        f"Read {catalog.origin} {how}: S = {sum(reading.part_slots)}, {elements}"
        f"M = {sizes.antennas}, K = {sizes.users}."
    ]
    lines += [_source_line(catalog, reading, source) for source in sources.values()]
    if "h" in sources:
        lines.append("These are effective channels only.")
    elif "cascade" in sources and WITH_DIRECT in sources["cascade"].axes:
        lines.append("h_d: the conjugate of the cascade's last row")
    elif "h_d" not in sources:
        lines.append("h_d: no direct link, so it is zero")
    if len(reading.part_slots) > 1:
        parts = max((source.variables for source in sources.values()), key=len)
        counts = zip(parts, reading.part_slots, strict=True)
        files = [f"{variable.file.name} ({slots})" for variable, slots in counts if variable.file]
        lines.append(f"The slots of {len(files)} files are joined in order: {_some(files)}")
    ignored = catalog.unused({source.variables[0].name for source in sources.values()})
    if ignored:
        lines.append(f"Ignored: {_some(ignored)}")
    if "h" not in sources and any(standard_role(name) == "h" for name in ignored):
        lines.append("There are both links and effective channels h: the links are used.")
    return "\n  ".join(lines)


def _source_line(catalog: Catalog, reading: Reading, source: Source) -> str:
    variable = source.variables[0]
    file = variable.file
    in_folder = file is not None and not catalog.origin.endswith(file.name)
    facts = [
        f"{variable.name} {variable.shape}" + (f" in {file.name}" if file and in_folder else ""),
        f"axes {source.axes}",
        "conjugated" if source.conjugate else "not conjugated",
    ]
    if variable.real and "c" not in source.axes:
        facts.append("real (taken as linear amplitudes, not dB)")
    if "s" not in source.axes and max(reading.part_slots) > 1:
        facts.append("the same in every slot" + (" of a file" if source.variables[1:] else ""))
    return f"{source.role}: {', '.join(facts)}"


def _some(names: list[str]) -> str:
    more = len(names) - _MAX_NAMED
    return ", ".join(names[:_MAX_NAMED]) + (f" and {more} more" if more > 0 else "")
