"""Finds the readings of a file that fit its shapes and names, and keeps the likeliest."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, product
from typing import NamedTuple

from tts_irs.channels.files.advice.candidates import Candidate
from tts_irs.channels.files.layouts.axes import all_orders, essence, measure
from tts_irs.channels.files.layouts.presets import preset_orders
from tts_irs.channels.files.layouts.source import Source
from tts_irs.errors import InputError
from tts_irs.settings.layout import ALL_AXES, OPTIONAL_AXES

_MAX_GUESSES = 20_000  # many variables of one shape fit in countless ways
_MARGIN = 1  # one oddity is too little to rule a reading out
_LINKS = (("G", "h_r", "h_d"), ("G", "h_r"))
_CASCADES = (("cascade", "h_d"), ("cascade",))


class Option(NamedTuple):
    """One way to read one channel."""

    candidate: Candidate
    axes: str
    join: str
    sizes: dict[str, int]

    @property
    def is_complex(self) -> bool:
        return self.candidate.is_complex or "c" in self.axes

    @property
    def essence(self) -> str:
        return essence(self.candidate.variables[0], self.axes)

    def comes_first(self, letter: str, other: str) -> bool | None:
        """None where the axes do not show it."""
        shown = {letter, other} <= set(self.axes) and {letter, other} & set(self.essence)
        return self.axes.index(letter) < self.axes.index(other) if shown else None

    def has_slots_at(self, end: int) -> bool:
        """Whether the slots, or no axis that could be theirs, are the first (0) or last (-1)."""
        if "s" in self.essence:
            return self.essence.replace("c", "")[end] == "s"
        axes = self.axes.replace("c", "")
        return len(axes) <= 2 or axes[end] not in self.essence


class Guess(NamedTuple):
    options: dict[str, Option]
    sizes: dict[str, int]
    preset: str | None

    @property
    def names(self) -> frozenset[str]:
        return frozenset(name for each in self.options.values() for name in each.candidate.names)

    def size(self, letter: str) -> int:
        return self.sizes.get(letter, 1)


def likeliest(candidates: list[Candidate], effective: bool) -> list[Guess]:
    """One guess; several where they tie; none where none is credible."""
    trials = [*product(("sionna", "deepmimo", None), _LINKS), *product([None], _CASCADES)]
    for preset, form in [*trials, (None, ("h",))] if effective else trials:
        pools = {r: [o for c in candidates for o in _options(r, c, preset)] for r in form}
        guesses = islice(_combine(pools, Guess({}, {}, preset)), _MAX_GUESSES)
        if credible := [guess for guess in guesses if _is_credible(guess, candidates)]:
            return _ties(credible)
    return []


def _options(role: str, candidate: Candidate, preset: str | None) -> Iterator[Option]:
    first = candidate.variables[0]
    if role not in (candidate.roles or ALL_AXES):
        return
    if role == "cascade" and not candidate.roles and len(first.shape) < 4:
        return
    is_named = candidate.roles or candidate.may_be_g
    # Files that each hold a user repeat G, and are not joined as slots.
    joins = (("",) if role == "G" else ("k",)) if candidate.joins == ("k", "") else candidate.joins
    for join in (join for join in joins if join in "c" + ALL_AXES[role] or not join):
        orders = all_orders(Source(role, [[first]], join), first, OPTIONAL_AXES)
        if preset:
            exact = [o for o in preset_orders(preset, role, first) if len(o) == len(first.shape)]
            # Four axes are common. A single receiver, the surface, makes them DeepMIMO's.
            orders = iter(
                [] if preset == "deepmimo" and role == "G" and first.shape[0] > 1 else exact
            )
        for axes in orders:
            with suppress(InputError):
                option = Option(candidate, axes, join, _sizes(role, candidate, axes, join))
                if option.is_complex or is_named or role == "h_d":
                    yield option


def _sizes(role: str, candidate: Candidate, axes: str, join: str) -> dict[str, int]:
    """As `measure`, but once for each shape: there may be a variable for every slot."""
    counts = Counter(variable.shape for variable in candidate.variables)
    kinds = list({variable.shape: variable for variable in candidate.variables}.values())
    sizes = measure(Source(role, [kinds], join, axes))
    if join not in ("", "c"):
        lengths = [measure(Source(role, [[v]], axes=axes)).get(join, 1) for v in kinds]
        sizes[join] = sum(n * counts[v.shape] for n, v in zip(lengths, kinds, strict=True))
    return sizes


def _combine(pools: dict[str, list[Option]], so_far: Guess) -> Iterator[Guess]:
    """Every way to fill the remaining channels from their pools with sizes that agree."""
    if len(so_far.options) == len(pools):
        yield so_far
        return
    role, used = list(pools)[len(so_far.options)], so_far.names
    for option in pools[role]:
        fits = all(so_far.sizes.get(letter, size) == size for letter, size in option.sizes.items())
        if fits and used.isdisjoint([*option.candidate.names, *option.candidate.copies]):
            options, sizes = so_far.options | {role: option}, so_far.sizes | option.sizes
            yield from _combine(pools, Guess(options, sizes, so_far.preset))


def _is_credible(guess: Guess, candidates: list[Candidate]) -> bool:
    used, names = [option.candidate for option in guess.options.values()], guess.names
    left = [c for c in candidates if c.is_complex and names.isdisjoint([*c.names, *c.copies])]
    all_named = all(c.roles or c.may_be_g for c in used)
    if any(not c.siblings <= names for c in used):
        return False  # it would drop a user or a surface
    if "h_d" not in guess.options and any(c.roles == {"h_d"} for c in left):
        return False
    if not any(option.is_complex for role, option in guess.options.items() if role != "h_d"):
        return False  # real and imaginary parts side by side would fit as well
    if "G" not in guess.options and left and not used[0].roles:
        return False  # one array fits any axes
    if guess.preset:
        return True
    has_elements = guess.size("n") > 1 or "h" in guess.options or all_named
    return has_elements and guess.size("u") <= 16 and (guess.size("f") == 1 or guess.size("s") > 1)


def _ties(guesses: list[Guess]) -> list[Guess]:
    """Names choose among variables; only then do the sizes choose among their axes."""
    best = max(map(_evidence, guesses))
    groups = defaultdict(list)
    for guess in guesses:
        if _evidence(guess) == best:
            groups[guess.names].append((_oddities(guess), guess))
    ties = []
    for group in groups.values():
        group.sort(key=lambda each: each[0])
        ties += [guess for odd, guess in group if odd <= group[0][0] + _MARGIN]
    return ties


def _evidence(guess: Guess) -> tuple[int, int]:
    options = guess.options.values()
    named = sum(bool(o.candidate.roles or o.candidate.may_be_g) for o in options)
    return sum(option.is_complex for option in options), named


def _oddities(guess: Guess) -> int:
    """In how many ways it differs from what most studies save."""
    return _odd_sizes(guess) + _odd_orders(guess.options) + _odd_names(guess.options)


def _odd_sizes(guess: Guess) -> int:
    """Most have S > N ≥ M ≥ K, and neither subcarriers nor several antennas for a user."""
    slots, antennas, receivers = guess.size("s"), guess.size("m"), guess.size("k") * guess.size("u")
    elements = antennas if "h" in guess.options else guess.size("n")
    are_matrices = all(len(o.candidate.variables[0].shape) <= 2 for o in guess.options.values())
    odd = [1 < slots < 10 and are_matrices, 1 < slots < elements]
    odd += [antennas > limit for limit in (elements, 2 * elements, 64)]
    odd += [receivers > limit for limit in (antennas, elements, 16, 32, 64)]
    odd += [guess.size("f") > 1 and any("f" not in o.axes for o in guess.options.values())]
    return sum(odd) + 3 * sum(guess.size(letter) > 1 for letter in OPTIONAL_AXES)


def _odd_orders(options: dict[str, Option]) -> int:
    """Most have G as N × M, the users on the same side in both links, and the slots at one end."""
    sides = {
        options[r].comes_first("k", x) for r, x in (("h_r", "n"), ("h_d", "m")) if r in options
    }
    odd = (sides == {True, False}) + bool("G" in options and options["G"].comes_first("m", "n"))
    first, last = (all(option.has_slots_at(end) for option in options.values()) for end in (0, -1))
    is_matlab = next(iter(options.values())).candidate.variables[0].matlab
    return odd + 2 * (not (last if is_matlab else first)) + (not (first or last))


def _odd_names(options: dict[str, Option]) -> int:
    odd = sum(
        o.join == "m" or (o.join == "n" and len(o.candidate.names) > 4) for o in options.values()
    )
    if "G" not in options:
        return 2 * odd
    G, *others = (option.candidate for option in options.values())
    g_elsewhere = any(each.may_be_g for each in others) and not G.may_be_g
    # Matrices have the capitals.
    return 2 * odd + (g_elsewhere or (G.label[:1].islower() and others[0].label[:1].isupper()))
