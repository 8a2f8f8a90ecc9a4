"""A trained design that turns channels into beamformers."""

import math
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tts_irs import __version__, checkpoint
from tts_irs.arrays import Array
from tts_irs.beamforming.kernel.compiled import kernel, plain, thread_map
from tts_irs.beamforming.precoders import OwnForward
from tts_irs.errors import InputError
from tts_irs.pricing.design import Design
from tts_irs.pricing.goal import OwnParts
from tts_irs.pricing.packing import pack, stored_design, unpack
from tts_irs.pricing.tracker import MAX_BOOST_DB, Tracker

_CHUNK_VALUES = 2**16  # channel coefficients handled at once: they stay in the cache


class Policy:
    """Fixed phases θ, and beamformers for each slot from its effective channels.

    Get one from `Policy.load(run)`. K counts all users, also those who are left out.
    """

    def __init__(self, design: Design) -> None:
        self._design = design
        self._everyone = len(design.users) == len(design.noise)
        self._gain = np.repeat(
            design.noise[design.users] ** -0.5, design.axes.counts[1] * design.antennas
        )
        narrowband = design.axes._replace(subcarriers=None)
        self._last_axes = narrowband.slot_shape(len(design.noise), design.antennas)
        self._optimum = design.rule.optimum((1, 1, 1, len(design.users), design.axes.counts[1]))
        self._tracker: Tracker | None = replace(design.tracker) if design.shares_time else None
        self._turn = 0  # the pattern that a cycle shows next
        self._credited: np.ndarray | None = None  # the latest call's rates, until `feedback`
        self._warned = np.zeros(len(design.users), bool)  # whose cap has been announced

    @classmethod
    def load(cls, run: str | Path, *, forward: Callable[..., Any] | None = None) -> "Policy":
        """From a run folder, a checkpoint, an exported .npz, or a file written by `save`.

        A design that was trained with a `forward` of your own needs it again: pass the module.
        """
        policy = cls._from_entry(checkpoint.read_entry(run), str(run), forward)
        policy._check_forward(str(run), forward is not None)
        return policy

    def _check_forward(self, name: str, is_given: bool) -> None:
        precoder = self._design.rule.precoder
        if isinstance(precoder, OwnForward) and not is_given:
            kind = precoder.name
            raise InputError(
                f"{name} was trained with the forward pass of your class {kind}, and no code is "
                f"stored. In Python, use {kind}.load_from_checkpoint(path).policy, or "
                f"Policy.load(path, forward=module) with a {kind} as the module"
            )
        if is_given and not isinstance(precoder, OwnForward):
            raise InputError(f"{name} has prices for the built-in forward pass, not for this one")

    @classmethod
    def _from_entry(
        cls, entry: dict[str, Any], name: str, forward: Callable[..., Any] | None = None
    ) -> "Policy":
        try:
            stored = stored_design(entry)
            kind = stored["own"].get("forward")
            policy = cls(unpack(stored, OwnParts(forward=kind and OwnForward(kind, forward))))
            policy._restore(entry)
        except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
            raise InputError(f"{name} holds no usable design: {error}") from None
        if not policy._design.finished:
            message = f"{name} is from the middle of training and may miss its targets; resume it"
            warnings.warn(message, stacklevel=3)
        return policy

    def _restore(self, entry: dict[str, Any]) -> None:
        design = self._design
        self._turn = int(entry.get("turn", 0)) % design.goal.turns
        if state := entry.get("tracking"):
            boost = np.array(state["boost"], float).reshape(len(design.users))
            level, most = float(state.get("level", 0)), float(state["max_boost_db"])
            if not np.isfinite(boost + level).all():
                raise ValueError("the tracked prices are not finite")
            self._tracker = replace(design.tracker, boost=boost, level=level, max_boost_db=most)

    def _entry(self) -> dict[str, Any]:
        entry = {"format": checkpoint.FORMAT, "version": __version__, "turn": self._turn}
        if tracker := self._tracker:
            entry["tracking"] = {
                "boost": tracker.boost.tolist(),
                "level": float(tracker.level),
                "max_boost_db": tracker.max_boost_db,
            }
        return entry | {"design": pack(self._design)}

    def save(self, path: str | Path) -> None:
        """Write the policy, with the state of its tracking and its cycle, for `load`."""
        entry = self._entry()
        entry["design"] = checkpoint.as_tensors(entry["design"])
        checkpoint.write(Path(path).expanduser(), {checkpoint.KEY: entry})

    @property
    def theta(self) -> np.ndarray:
        """The surface's phases (N,), in [0, 2π); (L,N) with several patterns."""
        return self._design.theta

    @property
    def reflection(self) -> np.ndarray:
        """The coefficients that the surface really applies, ([L],[K],N)."""
        reflection = self._design.reflection
        return self._design.as_reported(reflection if reflection.shape[1] > 1 else reflection[:, 0])

    @property
    def prices(self) -> np.ndarray:
        """λ (K,) for the next slot, in W per bit/s/Hz."""
        return self._design.for_all(self._prices)

    @property
    def _prices(self) -> np.ndarray:
        return self._design.prices * (self._tracker.factors if self._tracker else 1.0)

    @property
    def targets(self) -> np.ndarray:
        """The promised mean rates (K,), in bit/s/Hz."""
        return self._design.for_all(self._design.targets)

    @property
    def stateful(self) -> bool:
        """Whether prices move from slot to slot, so that the order of slots matters."""
        return self._tracker is not None

    @property
    def capped(self) -> np.ndarray:
        """Whose price (K,) has reached its cap: those users are getting less than promised."""
        nobody = np.zeros(len(self._design.users), bool)
        return self._design.for_all(self._tracker.capped if self._tracker else nobody)

    def tracking(self, max_boost_db: float = MAX_BOOST_DB) -> "Policy":
        """A new policy whose prices follow each user's deficit, up to `max_boost_db` higher."""
        if not 1 <= max_boost_db <= 200:
            raise InputError(f"max_boost_db must be from 1 to 200, not {max_boost_db}")
        policy = Policy(self._design)
        policy._tracker = replace(self._design.tracker, max_boost_db=float(max_boost_db))
        return policy

    def reset(self) -> None:
        """Forget all slots served."""
        if self._tracker:
            self._tracker = replace(self._design.tracker, max_boost_db=self._tracker.max_boost_db)
        self._turn, self._credited, self._warned = 0, None, np.zeros_like(self._warned)

    def feedback(self, rates: Array) -> None:
        """Replace the rates expected of the latest call by those achieved, (K,) or (S,K)."""
        if self._tracker is None:
            raise InputError("this policy has fixed prices: get one that learns from tracking()")
        if self._credited is None:
            raise InputError("feedback must follow a call of the policy, once")
        achieved = np.atleast_2d(_as_numpy(rates, "rates"))
        expected = (len(self._credited), len(self._design.noise))
        if achieved.shape != expected:
            raise InputError(f"rates must have the shape {expected}, got {achieved.shape}")
        if achieved.imag.any() or not (np.isfinite(achieved) & (achieved.real >= 0)).all():
            raise InputError("rates must be real, finite and not negative")
        self._tracker.move((self._credited - achieved.real[:, self._design.users]).sum(0))
        self._credited = None
        self._warn_of_cap(self._tracker)

    def choose(self, h: Array | None = None) -> int:
        """The pattern for the next slot, from its channels (L,[F],K,[U],M) under each pattern.

        A cycle needs no h. It changes no state: `policy(h[index])` then serves the slot.
        """
        design = self._design
        if design.goal.cycles or design.goal.patterns == 1:
            return self._turn
        if h is None:
            raise InputError("pattern_choice 'best' needs the slot's channels under each pattern")
        under = self._with_all_axes(_as_numpy(h, "h"), design.goal.patterns)
        return int(design.rule(self._seen(under[None], 0), self._prices).pattern[0])

    def __call__(self, h: Array) -> Array:
        """Beamformers w in √W for effective channels h in physical units, ([S],[F],K,[U],M)."""
        given = _as_numpy(h, "h")
        w = self._serve(self._with_all_axes(given)[:, None])[0].reshape(given.shape)
        if _is_tensor(h):
            return sys.modules["torch"].from_numpy(w).to(h.device)
        return w

    def _with_all_axes(self, h: np.ndarray, patterns: int | None = None) -> np.ndarray:
        """(S,F,K,U,M), where the first axis must be there if it counts `patterns`."""
        design = self._design
        axes, users, last = design.axes, len(design.noise), self._last_axes
        wideband = axes.subcarriers is not None
        leading = h.shape[: max(0, h.ndim - len(last) - wideband)]
        fits = h.shape[len(leading) + wideband :] == last and h.shape[len(leading)] > 0
        if fits and (leading == (patterns,) if patterns else len(leading) < 2):
            subcarriers = h.shape[len(leading)] if wideband else 1
            return h.reshape(*leading or (1,), subcarriers, users, axes.counts[1], design.antennas)
        names = "F, " * wideband + "K, " + "U, " * (axes.user_antennas is not None) + "M"
        sizes = "any, " * wideband + ", ".join(map(str, last))
        wanted = f"({names}) = ({sizes}) or (S, {names})"
        if patterns:
            wanted = f"(L, {names}) = ({patterns}, {sizes})"
        raise InputError(f"h must have the shape {wanted}, got {h.shape}")

    def _serve_under_all(self, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`_serve`, for h (S,L,F,K,U,M) under every pattern, also in a cycle."""
        if not self._design.goal.cycles:
            return self._serve(h)
        slots = np.arange(len(h))
        return self._serve(h[slots, (self._turn + slots) % h.shape[1], None])

    def _serve(self, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """w (S,F,K,U,M) and each slot's pattern (S,), for h under the patterns to choose from."""
        goal, size = self._design.goal, max(1, _CHUNK_VALUES // math.prod(h.shape[1:]))
        if len(h) <= size or self._tracker:
            w, patterns = self._serve_at_once(h, 0)
        else:
            w, patterns = np.empty((len(h), *h.shape[2:]), complex), np.empty(len(h), int)

            def fill(first: int) -> None:
                part = slice(first, first + size)
                w[part], patterns[part] = self._serve_at_once(h[part], first)

            thread_map(fill, range(0, len(h), size))
        if goal.cycles:
            patterns = (self._turn + np.arange(len(h))) % goal.patterns
            self._turn = (self._turn + len(h)) % goal.patterns
        if self._tracker:
            self._warn_of_cap(self._tracker, stacklevel=4)
        return w, patterns

    def _seen(self, h: np.ndarray, first: int) -> np.ndarray:
        """Over unit noise, for the users who are served."""
        h = plain(h if self._everyone else h[:, :, :, self._design.users], complex)
        seen = np.empty(h.shape, complex)
        if (bad := _scale(h, self._gain, seen)) >= 0:
            slot = first + bad // math.prod(h.shape[1:])
            raise InputError(f"h is NaN, infinite or far too large in slot {slot} (from 0)")
        return seen

    def _serve_at_once(self, h: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
        design, seen = self._design, self._seen(h, first)
        if self._optimum and h.shape[1:3] == (1, 1):  # the rule's answer, at half the delay
            flat = design.rule.estimate(seen)[:, 0, 0, :, 0]
            if self._tracker:
                w, self._credited = self._tracker.serve_compiled(self._optimum, flat, design.prices)
            else:
                w, _ = self._optimum(flat, design.prices)
            w, patterns = w[:, None, :, None], np.zeros(len(h), int)
        elif self._tracker:
            w, patterns, self._credited = self._tracker.serve(design.rule, seen, design.prices)
        else:
            w, _, _, _, patterns = design.rule(seen, design.prices)
        if self._everyone:
            return w, patterns
        spread = np.zeros((len(h), *h.shape[2:]), complex)
        spread[:, :, design.users] = w
        return spread, patterns

    def _warn_of_cap(self, tracker: Tracker, stacklevel: int = 3) -> None:
        if np.count_nonzero(new := tracker.capped > self._warned):  # the quickest test for any
            self._warned |= new
            who = ", ".join(str(user + 1) for user in self._design.users[new])
            warnings.warn(
                f"the price of user {who} has reached its cap, {tracker.max_boost_db:g} dB above "
                "the design's: its target is not being met",
                stacklevel=stacklevel,
            )


@kernel
def _scale(h: np.ndarray, gain: np.ndarray, seen: np.ndarray) -> int:
    """Fill `seen` with h times `gain`, repeated. Returns a flat index where that fails, or -1."""
    given, scaled = h.ravel(), seen.ravel()
    for first in range(0, len(given), len(gain)):
        energy = 0.0
        for i in range(len(gain)):
            z = given[first + i]
            z = scaled[first + i] = complex(z.real * gain[i], z.imag * gain[i])
            energy += z.real * z.real + z.imag * z.imag
        if not energy < math.inf:
            return first
    return -1


def _is_tensor(array: Array) -> bool:
    return hasattr(array, "detach")


def _as_numpy(array: Array, name: str) -> np.ndarray:
    try:
        return np.asarray(array.numpy(force=True) if _is_tensor(array) else array, complex)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
