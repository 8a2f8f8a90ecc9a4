"""Opens a channel file or folder: by a layout, by the standard names, or not at all."""

import os
from contextlib import suppress

from tts_irs.channels.files.advice import advise
from tts_irs.channels.files.catalog import Catalog, read_catalog
from tts_irs.channels.files.description import describe
from tts_irs.channels.files.fitting import Reading, fit
from tts_irs.channels.files.naming import name_channels, standard_role
from tts_irs.channels.files.recording import EffectiveRecording, StoredRecording, read_effective
from tts_irs.channels.types import Recording
from tts_irs.errors import InputError
from tts_irs.settings.layout import Layout


def open_channels(
    path: str | os.PathLike[str], layout: Layout | None = None, *, fallback: Layout | None = None
) -> Recording:
    """The links in a file or folder.

    `layout` always wins. `fallback` serves only where the standard names are absent or do not fit.
    """
    reading, description = _choose(path, layout, fallback, effective=False)
    return StoredRecording(reading, description)


def open_for_inference(
    path: str | os.PathLike[str], layout: Layout | None = None, *, fallback: Layout | None = None
) -> Recording | EffectiveRecording:
    """As `open_channels`, but effective channels `h` will do where there are no links."""
    reading, description = _choose(path, layout, fallback, effective=True)
    if "h" in reading.sources:
        return read_effective(reading, description)
    return StoredRecording(reading, description)


def _choose(
    path: str | os.PathLike[str], layout: Layout | None, fallback: Layout | None, effective: bool
) -> tuple[Reading, str]:
    catalog = read_catalog(path)
    try:
        if layout is not None:
            reading, how = _by_layout(catalog, layout), "by the layout"
        else:
            reading, how = _without_layout(catalog, fallback)
        if "h" in reading.sources and not effective:
            raise InputError(
                "It has only effective channels, h, which serve for inference alone. Training and "
                "evaluation need G and h_r, or their cascade, since h depends on the phases."
            )
    except InputError as error:
        raise InputError(advise(catalog, str(error), effective)) from None
    return reading, describe(catalog, reading, how)


def _without_layout(catalog: Catalog, fallback: Layout | None) -> tuple[Reading, str]:
    standard = None
    with suppress(InputError):
        standard = _by_standard_names(catalog, reorder=False)
    how = "by the standard names and axes"
    # One variable alone fits any axes, so it is no evidence against the fallback.
    if standard and (fallback is None or len(standard.sources) > 1):
        return standard, how + (", not by the layout" if fallback else "")
    layout_error = None
    if fallback is not None:
        try:
            return _by_layout(catalog, fallback), "by the layout"
        except InputError as error:
            layout_error = error
    if standard:
        return standard, how
    try:
        reading = _by_standard_names(catalog, reorder=True)
    except InputError as error:
        if layout_error is None or str(layout_error) == str(error):
            raise
        raise InputError(f"By the standard names: {error} By the layout: {layout_error}") from None
    return reading, "by the standard names, in the only axis order that the shapes allow"


def _by_layout(catalog: Catalog, layout: Layout) -> Reading:
    return fit(name_channels(catalog, layout), layout, reorder=True)


def _by_standard_names(catalog: Catalog, reorder: bool) -> Reading:
    named = name_channels(catalog, Layout())
    reading = fit(named, Layout(), reorder)
    if "h_d" not in named and "h" not in named:
        _refuse_unnamed_direct_link(catalog, reading)
    return reading


def _refuse_unnamed_direct_link(catalog: Catalog, reading: Reading) -> None:
    """Dropping a direct link that is merely called `hd` would give a wrong design in silence."""
    sizes = (reading.part_slots[0], reading.sizes.users, reading.sizes.antennas)
    wanted = sorted(size for size in sizes if size > 1)
    for name in catalog.unused({source.variables[0].name for source in reading.sources.values()}):
        variable = catalog.variables[name][0]
        if variable.problem or variable.real or standard_role(name) == "h":
            continue
        if sorted(size for size in variable.shape if size > 1) == wanted:
            raise InputError(
                f"There is no h_d, but {name} has the shape of a direct link. "
                "If it is none, give a layout without h_d."
            )
