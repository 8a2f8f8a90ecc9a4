"""One channel's numbers, in standard order and as complex128, held in memory or streamed."""

import math

import numpy as np

from tts_irs.channels.files.axes import label_axes
from tts_irs.channels.files.fitting import Source
from tts_irs.channels.files.variable import Variable, as_numbers, join_parts
from tts_irs.errors import InputError
from tts_irs.settings.layout import STANDARD_AXES, WITH_DIRECT


class Link:
    """Reading changes nothing in it, so threads may share one."""

    def __init__(self, source: Source, part_slots: list[int], hold: bool) -> None:
        self._pieces = [_Piece(source, variable, hold) for variable in source.variables]
        self._starts = np.cumsum([0, *part_slots[:-1]])
        self.constant = len(self._pieces) == 1 and self._pieces[0].slots == 1

    def read(self, slots: np.ndarray) -> np.ndarray:
        """A new array of these slots, or a read-only view if the channel is constant."""
        first = self._pieces[0]
        if len(self._pieces) == 1:
            return first.read(slots)
        parts = np.searchsorted(self._starts, slots, side="right") - 1
        values = np.empty((len(slots), *first.slot_shape), np.complex128)
        for part in np.unique(parts):
            chosen = parts == part
            values[chosen] = self._pieces[part].read(slots[chosen] - self._starts[part])
        return values

    def read_finite(self, slots: np.ndarray) -> np.ndarray:
        values = self.read(slots)
        finite = np.isfinite(values[:1] if self.constant else values).all(
            axis=tuple(range(1, values.ndim))
        )
        if not finite.all():
            row = int(np.argmin(finite))
            raise InputError(self._not_finite(int(slots[row]), values[row]))
        return values

    def _not_finite(self, slot: int, values: np.ndarray) -> str:
        part = int(np.searchsorted(self._starts, slot, side="right")) - 1
        piece = self._pieces[min(part, len(self._pieces) - 1)]
        variable, slot = piece.variable, slot - self._starts[part]
        where = f" in {variable.file}" if variable.file else ""
        what = "NaN" if np.isnan(values).any() else "an infinite value"
        when = f" in slot {slot} (counting from 0)" if piece.has_slot_axis else ""
        return f"{variable.name}{where} has {what}{when}. Channels must be finite."


class _Piece:
    """The part of a link that one variable holds."""

    def __init__(self, source: Source, variable: Variable, hold: bool) -> None:
        self.variable = variable
        self._source = source
        self._stored = label_axes(variable, source.axes)
        self.has_slot_axis = "s" in self._stored
        self.slots = self._stored.get("s", 1)
        self.slot_shape = tuple(self._stored.get(x, 1) for x in STANDARD_AXES[source.role][1:])
        stream = variable.streams and self.slots > 1 and not hold
        self._held = None if stream else self._arrange(variable.load())

    def read(self, slots: np.ndarray) -> np.ndarray:
        if self._held is None:
            if not len(slots):
                return np.empty((0, *self.slot_shape), np.complex128)
            distinct, places = np.unique(slots, return_inverse=True)
            axis = self._source.axes.replace(WITH_DIRECT, "n").index("s")
            return self._arrange(self.variable.select(axis, distinct))[places]
        if self.slots == 1 and len(slots) != 1:
            return np.broadcast_to(self._held, (len(slots), *self.slot_shape))
        return self._held[slots] if self.slots > 1 else self._held.copy()

    def _arrange(self, array: np.ndarray) -> np.ndarray:
        """From the stored type, order and conjugation to ours, in a new array."""
        slots = array.size * self.slots // math.prod(self._stored.values())
        array = as_numbers(array).reshape(
            [slots if letter == "s" else size for letter, size in self._stored.items()]
        )
        letters = list(self._stored)
        wanted = [x for x in "c" + STANDARD_AXES[self._source.role] if x in letters]
        array = array.transpose([letters.index(letter) for letter in wanted])
        with np.errstate(over="ignore", invalid="ignore"):  # reported later, with the slot
            if "c" in letters:
                values = join_parts(array[0], array[1])
            else:
                values = np.array(array, dtype=np.complex128, order="C")
        if self._source.conjugate:
            np.conjugate(values, out=values)
        return values.reshape(slots, *self.slot_shape)
