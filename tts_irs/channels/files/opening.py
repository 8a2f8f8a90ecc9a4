"""Opens a channel file or folder: by a layout, by the standard names, or not at all."""

import os
import warnings
from contextlib import suppress
from dataclasses import replace

from tts_irs.channels.files.advice import doubts, refusals
from tts_irs.channels.files.advice.message import advise
from tts_irs.channels.files.catalog import Catalog, read_catalog
from tts_irs.channels.files.description import describe
from tts_irs.channels.files.layouts.fitting import fit
from tts_irs.channels.files.layouts.naming import name_channels
from tts_irs.channels.files.layouts.source import Reading
from tts_irs.channels.files.recording import EffectiveRecording, StoredRecording, read_effective
from tts_irs.channels.types import MAX_USERS, Axes
from tts_irs.errors import InputError
from tts_irs.settings.layout import Layout


def open_channels(
    path: str | os.PathLike[str],
    layout: Layout | None = None,
    *,
    fallback: Layout | None = None,
    axes: Axes | None = None,
) -> StoredRecording:
    """The links in a file or folder.

    `layout` always wins. `fallback` serves only where the standard names are absent or do not fit.
    `axes` are those of the run that the file is for, and settle what its shapes leave open.
    """
    return StoredRecording(*_choose(path, layout, fallback, axes, effective=False))


def open_for_inference(
    path: str | os.PathLike[str],
    layout: Layout | None = None,
    *,
    fallback: Layout | None = None,
    axes: Axes | None = None,
) -> StoredRecording | EffectiveRecording:
    """As `open_channels`, but effective channels `h` will do where there are no links."""
    reading, description = _choose(path, layout, fallback, axes, effective=True)
    if "h" in reading.sources:
        return read_effective(reading, description)
    return StoredRecording(reading, description)


def _choose(
    path: str | os.PathLike[str],
    layout: Layout | None,
    fallback: Layout | None,
    axes: Axes | None,
    effective: bool,
) -> tuple[Reading, str]:
    catalog = read_catalog(path)
    expected = "".join(letter for letter, size in zip("fu", axes or Axes(), strict=True) if size)
    try:
        if layout is not None:
            reading, how = _read(catalog, layout, expected), "by the layout"
        else:
            reading, how = _without_layout(catalog, fallback, expected)
        if "h" in reading.sources and not effective:
            raise InputError(_no_links(catalog, reading))
    except InputError as error:
        raise InputError(advise(catalog, str(error), effective)) from None
    for warning in doubts.warnings_for(catalog, reading):
        warnings.warn(warning, stacklevel=1)
    return reading, describe(catalog, reading, how)


def _without_layout(
    catalog: Catalog, fallback: Layout | None, expected: str
) -> tuple[Reading, str]:
    standard = None
    with suppress(InputError):
        standard = _read(catalog, None, expected, strict=True)
    how = "by the standard names and axes"
    # One variable alone fits any axes, so it is no evidence against the fallback. Nor is a reading
    # that leaves out the direct link which the fallback names.
    is_whole = standard and len(standard.sources) > 1
    if standard and fallback and (direct := fallback.entry("h_d").names):
        is_there = catalog.matching(direct[0]) or catalog.find(direct[0])
        is_whole = is_whole and ("h_d" in standard.sources or not is_there)
    if standard and (fallback is None or is_whole):
        return standard, how + (", not by the layout" if fallback else "")
    layout_error = None
    if fallback is not None:
        try:
            return _read(catalog, fallback, expected), "by the layout"
        except InputError as error:
            layout_error = error
    if standard:
        return standard, how
    try:
        reading = _read(catalog, None, expected)
    except InputError as error:
        if layout_error is None or str(layout_error) == str(error):
            raise
        raise InputError(f"By the standard names: {error} By the layout: {layout_error}") from None
    if any(reading.axes):
        return reading, how
    return reading, "by the standard names, in the only axis order that the shapes allow"


def _read(catalog: Catalog, layout: Layout | None, expected: str, strict: bool = False) -> Reading:
    """With `strict`, by no other axes than the standard ones."""
    sources = name_channels(catalog, layout or Layout())
    preset = layout.preset if layout else None
    reading = fit(sources, preset, expected, reorder=not strict, widen=not strict)
    refusals.refuse_half_a_channel(catalog, reading)
    if layout is None or (layout.convention and not layout.roles and not layout.preset):
        refusals.refuse_unnamed_direct_link(catalog, reading)
    if (users := reading.sizes.users) > MAX_USERS:
        raise InputError(
            f"{users} users: the limit is {MAX_USERS}. Pick some by data.layout.users."
        )
    return replace(reading, layout=layout)


def _no_links(catalog: Catalog, reading: Reading) -> str:
    others = [catalog.variables[name][0] for name in catalog.unused(reading.names)]
    if any(not (v.problem or v.real) and v.size > 1 for v in others):
        return "There is no variable named G or h_r."
    return (
        "It has only effective channels, h, which serve for inference alone. Training and "
        "evaluation need G and h_r, or their cascade, since h depends on the phases."
    )
