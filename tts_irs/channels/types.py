"""A batch of channels, and the two kinds of place it can come from.

Axes everywhere: S slots, N surface elements, M antennas, K users.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from tts_irs.arrays import Array
from tts_irs.errors import InputError

MAX_ELEMENTS = 65_536
MAX_ANTENNAS = 1024
MAX_USERS = 256
MAX_ARRAY_BYTES = 8 * 2**30
CHUNK_BYTES = 32 * 2**20


class Sizes(NamedTuple):
    elements: int
    antennas: int
    users: int

    def check(self) -> None:
        """Refuse sizes past the limits, before anything is allocated."""
        limits = (MAX_ELEMENTS, MAX_ANTENNAS, MAX_USERS)
        for name, size, limit in zip(self._fields, self, limits, strict=True):
            if not 1 <= size <= limit:
                raise InputError(f"{size} {name}: the number must be from 1 to {limit}.")

    @property
    def chunk_slots(self) -> int:
        """How many slots to handle at once to keep memory flat."""
        slot_bytes = 16 * self.elements * (self.antennas + self.users)
        return max(1, min(8192, CHUNK_BYTES // slot_bytes))


def check_array_size(what: str, *shape: int) -> None:
    """Refuse a complex array that is too large to hold, before allocating it."""
    size = 16.0 * float(np.prod(shape, dtype=float))
    if size > MAX_ARRAY_BYTES:
        raise InputError(
            f"{what} of shape {shape} would take {size / 2**30:.0f} GiB; "
            f"the limit is {MAX_ARRAY_BYTES // 2**30} GiB."
        )


@dataclass
class Links:
    """The three links: G (S,N,M), h_r (S,K,N) and h_d (S,K,M)."""

    G: Array
    h_r: Array
    h_d: Array

    def __len__(self) -> int:
        return len(self.h_d)

    def __getitem__(self, slots: slice | np.ndarray) -> "Links":
        return Links(self.G[slots], self.h_r[slots], self.h_d[slots])

    @property
    def sizes(self) -> Sizes:
        return Sizes(self.G.shape[1], self.G.shape[2], self.h_r.shape[1])

    @property
    def cascade(self) -> Array:
        """conj(h_r[k,n]) G[n,m], (S,K,N,M)."""
        return self.h_r.conj()[..., None] * self.G[:, None]

    def effective(self, reflection: Array) -> Array:
        """h (S,K,M), from h[k]^H = h_r[k]^H diag(reflection) G + h_d[k]^H.

        `reflection` is exp(jθ), of any shape that broadcasts to (S,K,N).
        """
        return ((self.h_r.conj() * reflection) @ self.G).conj() + self.h_d

    def pull_back(self, pull: np.ndarray) -> np.ndarray:
        """The chain rule: z (S,N) such that Σ pull·d(h^H) = z·d(reflection), for pull (S,K,M)."""
        return np.einsum("skn,skn->sn", self.h_r.conj(), pull @ self.G.mT)

    def scaled(self, gain: Array) -> "Links":
        """Each user's channel times that user's `gain` (K,)."""
        return Links(self.G, self.h_r * gain[:, None], self.h_d * gain[:, None])

    def for_users(self, users: np.ndarray) -> "Links":
        return Links(self.G, self.h_r[:, users], self.h_d[:, users])


@dataclass
class Cascaded:
    """What a passive surface can measure: cascade (S,K,N,M) and h_d (S,K,M). See `Links`."""

    cascade: Array
    h_d: Array

    def __len__(self) -> int:
        return len(self.h_d)

    def __getitem__(self, slots: slice | np.ndarray) -> "Cascaded":
        return Cascaded(self.cascade[slots], self.h_d[slots])

    @property
    def sizes(self) -> Sizes:
        _, users, elements, antennas = self.cascade.shape
        return Sizes(elements, antennas, users)

    def effective(self, reflection: Array) -> Array:
        return (reflection[..., None, :] @ self.cascade)[..., 0, :].conj() + self.h_d

    def pull_back(self, pull: np.ndarray) -> np.ndarray:
        return (self.cascade @ pull[..., None]).sum(1)[..., 0]

    def scaled(self, gain: Array) -> "Cascaded":
        return Cascaded(self.cascade * gain[:, None, None], self.h_d * gain[:, None])

    def for_users(self, users: np.ndarray) -> "Cascaded":
        return Cascaded(self.cascade[:, users], self.h_d[:, users])


Channels: TypeAlias = Links | Cascaded


class Sampler(ABC):
    """An endless supply of independent slots, in physical units, as complex128."""

    sizes: Sizes
    description: str  # one or two lines that tell the user what is being drawn

    @abstractmethod
    def draw(self, slots: int, rng: np.random.Generator) -> Channels: ...

    def draw_effective(
        self, reflection: np.ndarray, slots: int, rng: np.random.Generator
    ) -> np.ndarray:
        """The effective channels (S,K,M) of the very slots that `draw` would give."""
        return self.draw(slots, rng).effective(reflection)

    def draw_delayed(
        self, slots: int, correlation: float, rng: np.random.Generator
    ) -> tuple[Channels, Channels]:
        """The slots that `draw` would give, and the same after the users' links have aged."""
        raise InputError("These channels have no model of ageing, so they cannot be delayed.")

    def draw_sequence(
        self, reflection: np.ndarray, slots: int, doppler_per_slot: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Effective channels (S,K,M) of consecutive slots, with Jakes correlation in time."""
        raise InputError("These channels have no model of ageing, so they form no sequence.")


class Recording(ABC):
    """A finite set of slots, in physical units, as complex128."""

    sizes: Sizes
    description: str  # how the data were read
    silent_users: tuple[int, ...]  # users, from 0, whose channel is zero in every slot
    fingerprint: str  # a hash of the data as read, to notice a file that has changed

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def take(self, slots: np.ndarray) -> Channels:
        """The slots with these indices, which may repeat and come in any order."""
