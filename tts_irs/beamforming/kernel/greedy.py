"""Whom to serve among too many users for all subsets: local searches, one in each lane."""

import math

from tts_irs.beamforming.kernel.compiled import inlined, routine
from tts_irs.beamforming.kernel.descent import descend
from tts_irs.beamforming.kernel.lanes import (
    WIDTH,
    Real,
    Table,
    anywhere,
    everywhere,
    has_bit,
    lane_numbers,
    rough_log,
    smaller,
    where,
)
from tts_irs.beamforming.kernel.limits import Limits, set_power_prices
from tts_irs.beamforming.kernel.search import COST, ROUGH, Search, begin, elect, fit_start, judge
from tts_irs.beamforming.kernel.uplink import (
    Group,
    Slot,
    coupling,
    enlist,
    gain,
    set_uplink,
    set_uplink_of,
    total,
    water_fill,
)

MOST_SWITCHES = 10  # in one local search under limits, where each is dear
PROGRESS = 5e-3  # a round that saves a smaller share of the power is the last
NOBODY = -1


@inlined
def _switch_on(group: Group, size: int, search: Search) -> None:
    """Bring a group that is off to `search.start`. Lanes with different members share an update."""
    uplink, latest = search.start, everywhere(NOBODY)
    for i in range(size):
        if anywhere(search.base[group.users[i]] > 0):  # on in nearly all lanes
            set_uplink(group, size, i, uplink[group.users[i]])
    for _ in range(size):
        who, power = everywhere(NOBODY), everywhere(0)
        for i in range(size - 1, -1, -1):
            waits = (uplink[group.users[i]] > 0) & (search.base[group.users[i]] == 0) & (latest < i)
            who, power = where(waits, i, who), where(waits, uplink[group.users[i]], power)
        if not anywhere(who > NOBODY):
            break
        set_uplink_of(group, size, who, power)
        latest = where(who > NOBODY, who, latest)


@inlined
def _weigh_switches(limits: Limits, group: Group, size: int, search: Search) -> None:
    """Each member's q if it alone goes on or off, and the change in cost, left in `search`."""
    factor = group.scratch  # as in `set_uplink`
    for i in range(size):
        old, price, sinr_per_watt = group.uplink[i], limits.price[i], gain(group, i)
        on, wish = old > 0, water_fill(group.weights[i], price, 1 / sinr_per_watt)
        new = where(~on & (sinr_per_watt > group.least_gain[i]), smaller(wish, limits.peak), 0)
        growth = 1 + (old + new) * sinr_per_watt
        own = price * (old + new) - group.weights[i] * rough_log(growth)
        search.switched[i], search.change[i] = new, where(on, -own, own)
        factor[i] = where(on, -1, new) / where(on, group.diagonal[i], growth)
        search.exposure[i] = everywhere(0)
    # Members who are on in different lanes share one pass of logarithms.
    weight, taken = everywhere(0), lane_numbers() < 0
    for k in range(size):
        on = group.uplink[k] > 0
        if not anywhere(on):
            continue
        if anywhere(on & taken):
            _add_losses(factor, weight, size, search)
            taken = lane_numbers() < 0
        weight, stake = where(on, group.weights[k], weight), where(on, 1 / group.diagonal[k], 0)
        taken |= on
        for i in range(size):
            if i != k:
                search.exposure[i] += coupling(group, k, i) * stake
    _add_losses(factor, weight, size, search)


@inlined
def _add_losses(factor: Table, weight: Real, size: int, search: Search) -> None:
    for i in range(size):
        search.change[i] += weight * rough_log(1 + factor[i] * search.exposure[i])
        search.exposure[i] = everywhere(0)


@inlined
def _price_newcomers(limits: Limits, group: Group, size: int) -> None:
    """Price power, for those who are off as low as for anyone.

    At their own price they would join with a sliver of the uplink power. Their share of the
    downlink's is then far larger, and `limits.py` underrates what they leak.
    """
    set_power_prices(limits, group, size, lane_numbers() >= 0)
    lowest = everywhere(math.inf)
    for i in range(size):
        lowest = smaller(limits.price[i], lowest)
    for i in range(size):
        limits.price[i] = where(group.uplink[i] > 0, limits.price[i], lowest)


@routine
def _sweep(limits: Limits, group: Group, size: int, admit: bool) -> None:
    descend(limits, group, size, lane_numbers() >= 0, ROUGH, 1, admit)


@routine
def _local_search(slot: Slot, limits: Limits, group: Group, search: Search, held: Real) -> None:
    """From `search.start`, make the best switch while one pays, but not of `held`. Then descend."""
    if limits.apply:
        fit_start(slot, limits, search)
    size = enlist(slot, group, search.alone)
    _switch_on(group, size, search)
    if limits.apply and not anywhere(held > NOBODY):  # a crowd's powers are far from settled
        _sweep(limits, group, size, False)
    for _ in range(MOST_SWITCHES if limits.apply else size):
        if limits.apply:
            _price_newcomers(limits, group, size)
        _weigh_switches(limits, group, size, search)
        least, who, uplink = everywhere(0), everywhere(NOBODY), everywhere(0)
        for i in range(size):
            better = (search.change[i] < least) & ~(held == group.users[i])
            least, who = where(better, search.change[i], least), where(better, i, who)
            uplink = where(better, search.switched[i], uplink)
        if not anywhere(least < 0):
            break
        set_uplink_of(group, size, who, uplink)
    _sweep(limits, group, size, not limits.apply)
    judge(slot, limits, group, size, search, held)


@routine
def greedy(slot: Slot, limits: Limits, group: Group, search: Search) -> None:
    """Leave in `search.best` the powers for the one slot that all lanes hold.

    The first searches grow from every eighth user. Under limits a newcomer's power is too rough a
    guess for that, so they start from nobody, everybody, and each third and two thirds.
    Later ones start from the best so far, with one user switched and held: that finds the swaps.
    """
    users = slot.users
    begin(slot, limits, search)
    for user in range(users):
        seed, crowd = lane_numbers() == user % WIDTH, has_bit(lane_numbers(), user % 3)
        search.start[user] = where(crowd if limits.apply else seed, search.alone[user], 0)
        search.base[user] = everywhere(0)
    _local_search(slot, limits, group, search, everywhere(NOBODY))
    elect(search, users)

    for _ in range(users):
        before, served, hopeful = search.record[COST], 0, 0
        for user in range(users):
            search.base[user] = search.best[user]
            served += anywhere(search.base[user] > 0)
            hopeful += anywhere(search.alone[user] > 0)
        # A swap takes a user who is on and one who is off, so holding the fewer kind finds all.
        fewer = min(served, hopeful - served)
        for first in range(0, max(fewer, 1), WIDTH):
            held, next_of_fewer, next_of_rest = everywhere(NOBODY), 0, fewer
            for user in range(users):
                on = search.base[user] > 0
                if not anywhere(search.alone[user] > 0):
                    turn = NOBODY
                elif anywhere(on) == (served == fewer):
                    turn, next_of_fewer = next_of_fewer, next_of_fewer + 1
                else:
                    turn, next_of_rest = next_of_rest, next_of_rest + 1
                here, switched = lane_numbers() == turn - first, where(on, 0, search.alone[user])
                search.start[user] = where(here, switched, search.base[user])
                held = where(here, user, held)
            _local_search(slot, limits, group, search, held)
        elect(search, users)
        if not anywhere(before - search.record[COST] > PROGRESS * total(search.best, users)):
            break
