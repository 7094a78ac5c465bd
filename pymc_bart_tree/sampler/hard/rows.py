"""The loops over rows. Nothing else in a sweep takes time that grows with them.

The sampler queues shifts of the residual and sums over sets of rows, and one pass does them
all: taking the last tree out, putting the next one back, and summing for it and its proposal.

A pass reads only the words in which a set has rows. So a shift of every row is not made, but kept
as an `offset`, and the sum over every row is kept up as a `total`. `settle` renews both.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_bart_tree._limits import MAX_NODES
from pymc_bart_tree.forest.rowsets import RowSets, aligned_zeros
from pymc_bart_tree.kernels.atomics import atomic_add, atomic_read, atomic_write
from pymc_bart_tree.kernels.jit import Array, compiled, inline, kernel
from pymc_bart_tree.kernels.lanes import LANES, add_where, load, multiply_add, splat, store, total
from pymc_bart_tree.kernels.words import popcount
from pymc_bart_tree.sampler.hard.node_sets import TILE, NodeSets, add_to_set, new_sets, next_mark

# After slot 0 come two banks, so that the last tree's sets outlive its visit. Each has room for a
# tree and a proposal.
BANK = 2 * MAX_NODES + 2
_SHIFTED = 1 + 2 * BANK  # After the slots' sums, what a pass has added to the total.
VISITS_UNSETTLED = 64  # Few enough that the offset stays small, and the total's rounding too.

# Many rows are passed over in parts, which threads can share. Parts depend on the rows alone and
# their sums are added in order, so the result does not depend on who did which.
_PARTS, _WORDS_FOR_PARTS = 16, 2048
_CLAIMED, _FINISHED, DISMISSED = 0, 8, 16  # Counters, a cache line apart.
_PATIENCE = 128  # A helper's looks for a new pass, for each word of rows: the time of a few passes.

_JOB = np.dtype([("slot", "u4"), ("shift", "f4"), ("exact_shift", "f8")], align=True)
_COUNTS = ("shifts", "sums", "bank", "next_slot", "draft_slot")
_FLAGS = ("tree_is_queued", "weighted", "by_leaves")
_AMOUNTS = ("offset", "total", "total_weight")
_STATE = np.dtype([(x, "i8") for x in _COUNTS + _FLAGS] + [(x, "f8") for x in _AMOUNTS])


class Rows(NamedTuple):
    """The residual, and the work queued on it."""

    residual: Array  # float32 (padded row,): less the offset, and times the row's weight.
    weight: Array  # float32 (padded row,): 0 in the padding.
    fit: Array  # float64 (padded row,): room for the sum of the trees, when it is asked for.
    sets: NodeSets
    sums: Array  # float64 (slot + 1, 2): of residuals and of weights.
    shift_jobs: Array  # _JOB
    sum_jobs: Array  # uint32: slots.
    levels: Array  # float64 (node,): room for `queue_tree`.
    state: Array  # _STATE (1,)
    part_sums: Any  # float64 (part, slot + 1, 2). None if the rows are few.
    counters: Array  # int64


def in_parts(rows: int) -> bool:
    """Say whether that many rows are passed over in parts, by a sweep compiled apart."""
    return rows > (_WORDS_FOR_PARTS - 1) * LANES


def new_rows(table: RowSets) -> Rows:
    """Allocate all that sweeps over this table will need."""
    words = table.bits.shape[1]
    vectors = aligned_zeros((2, words * LANES), np.float32)
    return Rows(
        residual=vectors[0],
        weight=vectors[1],
        fit=aligned_zeros((words * LANES,), np.float64),
        sets=new_sets(table, _SHIFTED),
        sums=np.zeros((_SHIFTED + 1, 2)),
        shift_jobs=np.zeros(BANK, _JOB),
        sum_jobs=np.zeros(2 * BANK, np.uint32),
        levels=np.zeros(MAX_NODES),
        state=np.zeros(1, _STATE),
        part_sums=np.zeros((_PARTS, _SHIFTED + 1, 2)) if in_parts(table.n_rows) else None,
        counters=np.full(24, _PARTS),
    )


@inline
def switch_bank(rows: Rows) -> None:
    """Make room for the next tree's sets."""
    state = rows.state[0]
    state.bank = BANK - state.bank
    state.next_slot = 1 + state.bank


@inline
def has_room(rows: Rows) -> bool:
    """Say whether any proposal's sets would fit beside those of the ones that were accepted."""
    return rows.state[0].next_slot + MAX_NODES <= rows.state[0].bank + BANK


@inline
def queue_shift(rows: Rows, slot: int, shift: float) -> None:
    """Add `shift` to the residual of a set of rows, in the next pass."""
    state = rows.state[0]
    job = rows.shift_jobs[state.shifts]
    job.slot, job.shift, job.exact_shift = slot, shift, shift
    state.shifts += 1


@inline
def queue_sum(rows: Rows, slot: int) -> None:
    """Sum over a set of rows in the next pass, after its shifts."""
    state = rows.state[0]
    rows.sum_jobs[state.sums] = slot
    state.sums += 1


@inline
def _shift(rows: Rows, slot: int, shift: np.float32, tile: int) -> float:
    """Shift a set's rows within a tile, and return their weight."""
    if not rows.state[0].weighted:
        return float(add_to_set(rows.sets, slot, tile, shift, rows.residual))
    members, words = rows.sets.members[slot], rows.sets.occupied[slot, tile]
    found = zero = splat(np.float32(0))
    while words:
        word, words = next_mark(tile, words)
        weight = add_where(zero, members, word, load(rows.weight, word))
        store(rows.residual, word, multiply_add(splat(shift), weight, load(rows.residual, word)))
        found = found + weight
    return float(total(found))


@inline
def _sum(sets: NodeSets, slot: int, values: Array, tile: int) -> tuple[float, int]:
    """Return the sum of the values at a set's rows within a tile, and how many they are."""
    members, words, count = sets.members[slot], sets.occupied[slot, tile], 0
    if not words:
        return 0.0, 0
    found = splat(np.float32(0))
    while words:
        word, words = next_mark(tile, words)
        count += popcount(members[word])
        found = add_where(found, members, word, load(values, word))
    return total(found), count


@inline
def _pass_over(rows: Rows, first: int, last: int, sums: Array) -> None:
    """Do the queued work on some tiles."""
    state, sets, shifted = rows.state[0], rows.sets, 0.0
    for index in range(state.sums):
        sums[rows.sum_jobs[index], 0] = sums[rows.sum_jobs[index], 1] = 0.0
    for tile in range(np.uint64(first), np.uint64(last)):
        for index in range(np.uint64(state.shifts)):
            job = rows.shift_jobs[index]
            shifted += np.float64(job.shift) * _shift(rows, job.slot, job.shift, tile)
        for index in range(np.uint64(state.sums)):
            slot = rows.sum_jobs[index]
            found, count = _sum(sets, slot, rows.residual, tile)
            sums[slot, 0] += found
            sums[slot, 1] += _sum(sets, slot, rows.weight, tile)[0] if state.weighted else count
    sums[_SHIFTED, 0] = shifted


@kernel
def _take_parts(rows: Rows) -> None:
    tiles = rows.sets.occupied.shape[1]
    while atomic_read(rows.counters, _CLAIMED) < _PARTS:
        part = atomic_add(rows.counters, _CLAIMED, 1)
        if part < _PARTS:
            first, last = part * tiles // _PARTS, (part + 1) * tiles // _PARTS
            _pass_over(rows, first, last, rows.part_sums[part])
            atomic_add(rows.counters, _FINISHED, 1)


@compiled
def help_with_passes(rows: Rows) -> int:
    """Take parts of each pass as it opens, until none has for a while. Return how many it saw."""
    passes, waited, patience = 0, 0, _PATIENCE * rows.sets.members.shape[1]
    while waited < patience and not atomic_read(rows.counters, DISMISSED):
        waited += 1
        if atomic_read(rows.counters, _CLAIMED) < _PARTS:
            _take_parts(rows)
            passes, waited = passes + 1, 0
    return passes


@kernel
def _pass_in_parts(rows: Rows) -> None:
    atomic_write(rows.counters, _FINISHED, 0)
    atomic_write(rows.counters, _CLAIMED, 0)
    _take_parts(rows)
    while atomic_read(rows.counters, _FINISHED) < _PARTS:
        pass
    for index in range(rows.state[0].sums + 1):
        slot = rows.sum_jobs[index] if index < rows.state[0].sums else _SHIFTED
        for which in range(2):
            rows.sums[slot, which] = 0.0
            for part in range(_PARTS):
                rows.sums[slot, which] += rows.part_sums[part, slot, which]


@inline
def _pass(rows: Rows, part_sums: Array | None) -> None:
    """Pass over the rows. Numba compiles only the first branch if the argument is None."""
    if part_sums is None:
        _pass_over(rows, 0, rows.sets.occupied.shape[1], rows.sums)
    else:
        _pass_in_parts(rows)


@inline
def run_pass(rows: Rows) -> None:
    """Do the queued work. The sums of slot 0 come unasked, unless sums go by leaves."""
    state, sums = rows.state[0], rows.sums
    _pass(rows, rows.part_sums)
    for index in range(state.sums):
        sums[rows.sum_jobs[index], 0] += state.offset * sums[rows.sum_jobs[index], 1]
    if not state.by_leaves:
        state.total += sums[_SHIFTED, 0]
        sums[0, 0], sums[0, 1] = state.total + state.offset * state.total_weight, state.total_weight
    state.shifts = state.sums = 0


@kernel
def settle(rows: Rows) -> None:
    """Make the queued shifts, add the offset to the rows, and sum them afresh."""
    state, words = rows.state[0], rows.sets.members.shape[1]
    offset = splat(np.float32(state.offset))
    state.offset = state.total = state.total_weight = 0.0
    for tile in range(np.uint64(rows.sets.occupied.shape[1])):
        for index in range(np.uint64(state.shifts)):
            _shift(rows, rows.shift_jobs[index].slot, rows.shift_jobs[index].shift, tile)
        found = weight = splat(np.float32(0))
        for word in range(np.int64(tile) * TILE, min(np.int64(tile) * TILE + TILE, words)):
            moved = load(rows.residual, word) + offset * load(rows.weight, word)
            store(rows.residual, word, moved)
            found, weight = found + moved, weight + load(rows.weight, word)
        state.total += total(found)
        state.total_weight += total(weight)
    state.shifts = 0


@inline
def shift_fit(rows: Rows) -> None:
    """Add the queued shifts to the fit, instead of the residual. The offset stays."""
    for tile in range(np.uint64(rows.sets.occupied.shape[1])):
        for index in range(np.uint64(rows.state[0].shifts)):
            job = rows.shift_jobs[index]
            add_to_set(rows.sets, job.slot, tile, job.exact_shift, rows.fit)
    rows.state[0].shifts = 0
