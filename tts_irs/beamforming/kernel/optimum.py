"""The slot optimum: search the dual uplink, then turn its answer into downlink beamformers."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tts_irs.beamforming.kernel import lanes
from tts_irs.beamforming.kernel.compiled import kernel, plain, routine, thread_count, thread_map
from tts_irs.beamforming.kernel.descent import descend
from tts_irs.beamforming.kernel.downlink import Link, new_link, read_channels, write_beams
from tts_irs.beamforming.kernel.greedy import greedy
from tts_irs.beamforming.kernel.lanes import WIDTH, Table, new_room, reals, vacate
from tts_irs.beamforming.kernel.limits import Limits, new_limits
from tts_irs.beamforming.kernel.search import Search, exhaustive, new_search
from tts_irs.beamforming.kernel.uplink import Group, Slot, below, form, new_group, new_slot, total
from tts_irs.beamforming.rates import LN2

MOST_FOR_AUTO = 7  # users; past this the greedy search is the quicker
FINE = 1e-2  # the winner's descent stops at this relative change of q
FINE_SWEEPS = 30
_NO_ERROR = np.empty(0)


@dataclass(frozen=True)
class SlotOptimum:
    """Beamformers that minimise Σ‖w_k‖² − Σ λ_k r_k in each slot."""

    exhaustive: bool  # try all 2^K subsets, rather than search greedily
    peak: float = math.inf  # W
    error: np.ndarray | None = None  # (K,), variance per antenna of the channel error

    def __call__(self, h: np.ndarray, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """w (S,K,M) and the rates (S,K) expected of it, for h (S,K,M) and prices (K,) or (S,K)."""
        slots, users, _ = h.shape
        h, prices, options = plain(h, complex), plain(prices, float), self.options
        if prices.shape not in ((users,), (1, users), (slots, users)):
            raise ValueError(f"prices {prices.shape} do not suit channels {h.shape}")
        w, rates = np.empty(h.shape, complex), np.empty((slots, users))
        problem = (h, prices.reshape(-1, users), w, rates, *options)
        if slots * users**3 < 50_000:  # too little work to pay for threads
            _solve(0, slots, *problem)
        else:
            size = -(-slots // (4 * thread_count() * WIDTH)) * WIDTH
            thread_map(lambda s: _solve(s, min(s + size, slots), *problem), range(0, slots, size))
        return w, rates

    @cached_property
    def options(self) -> tuple[bool, float, np.ndarray]:
        """The fields as `new_solver` takes them."""
        error = _NO_ERROR if self.error is None else plain(self.error, float)
        return bool(self.exhaustive), float(self.peak), error


class Solver(NamedTuple):
    """A `SlotOptimum` as compiled code sees it, with its scratch memory."""

    exhaustive: bool
    limits: Limits
    block: Slot  # a slot in each lane
    single: Slot  # one of those in all lanes
    group: Group
    search: Search
    uplink: Table  # (K,), what the search found for each slot of the block
    link: Link


@routine
def room_needed(h: np.ndarray) -> int:
    _, users, antennas = h.shape
    return 4 * users * (users + antennas + 8)


@routine
def new_solver(
    room: np.ndarray, h: np.ndarray, all_subsets: bool, peak: float, error: np.ndarray
) -> Solver:
    """For slots like h (S,K,M), in a room of the size `room_needed(h)`."""
    _, users, antennas = h.shape
    if len(error) != users and len(error) != 0:
        raise ValueError("the channel error must have one value for each user")
    return Solver(
        all_subsets,
        new_limits(room, users, peak, error),
        new_slot(room, users),
        new_slot(room, users),
        new_group(room, users),
        new_search(room, users),
        reals(room, users),
        new_link(room, users, antennas),
    )


@routine
def solve_block(
    solver: Solver,
    first: int,
    last: int,
    h: np.ndarray,
    prices: np.ndarray,
    w: np.ndarray,
    rates: np.ndarray,
) -> None:
    """Solve slots `first` to `last`, at most `WIDTH`, of h (S,K,M) at prices (S,K) or (1,K)."""
    all_subsets, limits, block, single, group, search, uplink, link = solver
    users, priced = block.users, min(last, len(prices) - 1)
    read_channels(h, first, last, link.channels, block)
    for k in range(users):
        block.weights[k] = lanes.gather(prices, min(first, priced), priced, k) * (1 / LN2)

    if all_subsets:
        exhaustive(block, limits, group, search, first == last)
        uplink = search.best
    else:
        for lane in range(last + 1 - first):
            for k in range(users):
                single.gains[k] = lanes.everywhere(lanes.in_lane(block.gains[k], lane))
                single.weights[k] = lanes.everywhere(lanes.in_lane(block.weights[k], lane))
            for index in range(below(users, 0)):
                single.gram[index] = lanes.from_lane(block.gram[index], lane)
            greedy(single, limits, group, search)
            for k in range(users):
                uplink[k] = lanes.where(lanes.lane_numbers() >= lane, search.best[k], uplink[k])

    size = form(block, group, uplink)
    descend(limits, group, size, total(uplink, users) > 0, FINE, FINE_SWEEPS, False)
    write_beams(limits, group, size, link, (first, last), w, rates)


@kernel
def _solve(
    first: int,
    end: int,
    h: np.ndarray,
    prices: np.ndarray,
    w: np.ndarray,
    rates: np.ndarray,
    all_subsets: bool,
    peak: float,
    error: np.ndarray,
) -> None:
    room = new_room(room_needed(h))
    solver = new_solver(room, h, all_subsets, peak, error)
    for start in range(first, end, WIDTH):
        solve_block(solver, start, min(start + WIDTH, end) - 1, h, prices, w, rates)
    vacate(room)
