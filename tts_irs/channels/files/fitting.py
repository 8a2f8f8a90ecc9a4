"""Settles the axes of the named variables, so that their sizes agree. Never guesses."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import product

from tts_irs.channels.files.axes import MEANINGS, all_orders, essence, measure, standard_orders
from tts_irs.channels.files.cells import Stack
from tts_irs.channels.files.naming import Named
from tts_irs.channels.files.variable import Variable
from tts_irs.channels.types import Sizes
from tts_irs.errors import InputError
from tts_irs.settings.layout import STANDARD_AXES, Layout


@dataclass(frozen=True)
class Source:
    """How one channel is stored: in one variable, or in one for each part of the slots."""

    role: str
    variables: list[Variable]
    axes: str
    stated: bool  # the axes come from a layout
    conjugate: bool


@dataclass(frozen=True)
class Reading:
    sources: dict[str, Source]
    sizes: Sizes
    part_slots: list[int]


def fit(named: Named, layout: Layout, reorder: bool) -> Reading:
    """The layout's axes, else the standard ones, else (with `reorder`) the only ones that fit."""
    _check_parts(named)
    readings = _readings(named, layout, standard=True)
    if list(named) == ["h"] and len(readings) > 1:
        # A MATLAB matrix h is one slot, not many slots of one antenna. If that is wrong, the
        # sizes differ from the run's.
        rank = len(named["h"][0].shape)
        readings = [r for r in readings if len(r.sources["h"].axes) <= rank]
    if not readings and reorder:
        readings = _readings(named, layout, standard=False)
    if len(readings) > 1:
        first, second = (_summary(reading) for reading in readings[:2])
        raise InputError(
            f"The shapes allow {len(readings)} readings, such as {first} and {second}."
        )
    if readings:
        return readings[0]
    # Nothing fits. The most ordinary reading tells best why.
    _agree([_source(role, named, layout, _usual_axes(role, named)) for role in named])
    raise InputError("The shapes do not tell which axis is which.")


def _readings(named: Named, layout: Layout, standard: bool) -> list[Reading]:
    choices = []
    for role, variables in named.items():
        largest = max(variables, key=lambda variable: variable.size)
        if (axes := layout.entry(role).axes) is not None:
            orders = [axes]
        elif not standard:
            orders = list(all_orders(role, largest))
        else:  # cells have no standard order: they are users as often as slots
            orders = [] if isinstance(largest, Stack) else standard_orders(role)
        distinct: dict[str, Source] = {}
        for order in orders:
            source = _source(role, named, layout, order)
            with suppress(InputError):
                _agree([source])
                distinct.setdefault(essence(largest, order), source)
        choices.append(distinct.values())
    readings = []
    for sources in product(*choices):
        with suppress(InputError):
            readings.append(_agree(list(sources)))
    return readings


def _source(role: str, named: Named, layout: Layout, axes: str) -> Source:
    entry = layout.entry(role)
    return Source(role, named[role], entry.axes or axes, entry.axes is not None, entry.conjugate)


def _usual_axes(role: str, named: Named) -> str:
    axes, variable = STANDARD_AXES[role], named[role][0]
    if len(variable.shape) == len(axes) + 1 and variable.real and variable.shape[-1] == 2:
        return axes + "c"
    return axes[1:] if len(variable.shape) == len(axes) - 1 else axes


def _agree(sources: list[Source]) -> Reading:
    """Raise unless N, M and K agree everywhere, and S within each part."""
    parts = max(len(source.variables) for source in sources)
    seen: dict[str, tuple[int, Source, Variable]] = {}
    part_slots = []
    for part in range(parts):
        seen.pop("s", None)
        for source in sources:
            shared = len(source.variables) < parts
            variable = source.variables[0 if shared else part]
            sizes = measure(source.role, variable, source.axes, source.stated)
            if shared and "s" in sizes:
                raise InputError(
                    f"{variable.name} is in one file only, and other channels are in {parts}."
                )
            for letter, size in sizes.items():
                here = (size, source, variable)
                if (before := seen.setdefault(letter, here))[0] != size:
                    first, second = (_claim(letter, *claim, parts > 1) for claim in (before, here))
                    raise InputError(f"The sizes disagree: {first}, but {second}.")
        part_slots.append(seen["s"][0] if "s" in seen else 1)
    return Reading(
        {source.role: source for source in sources},
        Sizes(*(seen[letter][0] if letter in seen else 1 for letter in "nmk")),
        part_slots,
    )


def _claim(letter: str, size: int, source: Source, variable: Variable, with_file: bool) -> str:
    where = f" in {variable.file.name}" if with_file and variable.file else ""
    return f"{variable.name} {variable.shape}{where} as {source.axes} has {size} {MEANINGS[letter]}"


def _summary(reading: Reading) -> str:
    return "(" + ", ".join(f"{role}: {s.axes}" for role, s in reading.sources.items()) + ")"


def _check_parts(named: Named) -> None:
    """Channels that share one of a folder's files must share them all, or slots would slip."""
    files = {variables[0].name: {v.file for v in variables} for variables in named.values()}
    fullest = max(files, key=lambda name: len(files[name]))
    for name, own in files.items():
        lacking = sorted(file.name for file in files[fullest] - own if file)
        if lacking and own & files[fullest]:
            raise InputError(f"{lacking[0]} has {fullest} but no {name}, unlike the other files.")
        if len(own) not in (1, len(files[fullest])):
            raise InputError(
                f"{name} is in {len(own)} files, but {fullest} is in {len(files[fullest])}."
            )
