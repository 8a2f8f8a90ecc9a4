"""Which letters a variable's axes can have, and the sizes that follow. Shapes only."""

from collections.abc import Iterator
from itertools import permutations

from tts_irs.channels.files.variable import Variable
from tts_irs.errors import InputError
from tts_irs.settings.layout import STANDARD_AXES, WITH_DIRECT

MEANINGS = {"s": "slots", "n": "elements", "m": "antennas", "k": "users"}


def label_axes(variable: Variable, axes: str) -> dict[str, int]:
    """The stored size of each lettered axis, in stored order."""
    letters = axes.replace(WITH_DIRECT, "n")
    shape = variable.shape
    subject = f"{variable.name} has shape {shape}"
    too_few = len(shape) < len(letters) and not variable.matlab
    if too_few or any(size != 1 for size in shape[len(letters) :]):
        raise InputError(f"{subject}, but the axes '{axes}' describe {len(letters)} axes.")
    labelled = {}
    for letter, size in zip(letters, shape + (1,) * len(letters), strict=False):
        if letter == "1" and size != 1:
            raise InputError(f"{subject}, but the axes '{axes}' have 1 where it has {size}.")
        if letter == "c" and size != 2:
            raise InputError(f"{subject}, but c, (real, imaginary), in '{axes}' needs size 2.")
        if letter == "c" and not variable.real:
            raise InputError(f"{variable.name} is complex already, so its axes cannot have c.")
        if letter != "1":
            labelled[letter] = size
    return labelled


def measure(role: str, variable: Variable, axes: str, stated: bool) -> dict[str, int]:
    """The sizes that this reading implies. Without s it is the same in every slot.

    Only G is taken to be constant unless the user has `stated` the axes.
    """
    labelled = label_axes(variable, axes)
    sizes = {letter: labelled.get(letter, 1) for letter in STANDARD_AXES[role]}
    if WITH_DIRECT in axes:
        sizes["n"] -= 1
    if (role == "G" and sizes["s"] == 1) or (stated and "s" not in labelled):
        del sizes["s"]
    return sizes


def standard_orders(role: str) -> list[str]:
    """With or without the slot axis, and with or without a last (real, imaginary) axis."""
    axes = STANDARD_AXES[role]
    return [axes, axes[1:], axes + "c", axes[1:] + "c"]


def all_orders(role: str, variable: Variable) -> Iterator[str]:
    """Every way to letter the axes that are longer than 1."""
    letters = STANDARD_AXES[role] + ("c" if variable.real else "")
    long = [size for size in variable.shape if size > 1]
    for chosen in permutations(letters, len(long)):
        if "c" in chosen and long[chosen.index("c")] != 2:
            continue
        rest, spare = iter(chosen), (x for x in STANDARD_AXES[role] if x not in chosen)
        yield "".join(next(rest) if size > 1 else next(spare, "1") for size in variable.shape)


def essence(variable: Variable, axes: str) -> str:
    """Orders that differ only on axes of size 1 give the same numbers, and the same essence."""
    pairs = zip(axes.replace(WITH_DIRECT, "n"), variable.shape, strict=False)
    return "".join(letter for letter, size in pairs if size > 1)
