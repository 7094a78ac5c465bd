"""The loops over rows. Nothing else in a sweep takes time that grows with them.

The sampler queues shifts of the residual and sums over sets of rows, and one pass does them
all: taking the last tree out, putting the next one back, and summing for it and its proposal.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_bart_tree._limits import MAX_NODES
from pymc_bart_tree.forest.rowsets import RowSets, aligned_zeros, count
from pymc_bart_tree.kernels.atomics import atomic_add, atomic_read, atomic_write
from pymc_bart_tree.kernels.jit import Array, compiled, inline, kernel
from pymc_bart_tree.kernels.lanes import HAS_MASKS, LANES, add_where, load, splat, store, total

# Slot 0 holds every row. Then come two banks, so that the last tree's sets outlive its visit.
# Each has room for a tree and a proposal.
BANK = 2 * MAX_NODES + 2
_TILE = 32  # Words. 2,048 rows stay in the L1 cache, and bound the error of a float32 sum.

# Many rows are passed over in parts, which threads can share. Parts depend on the rows alone and
# their sums are added in order, so the result does not depend on who did which.
_PARTS, _WORDS_FOR_PARTS = 16, 2048
_CLAIMED, _FINISHED, DISMISSED = 0, 8, 16  # Counters, a cache line apart.
_PATIENCE = 128  # A helper's looks for a new pass, for each word of rows: the time of a few passes.

_JOB = np.dtype([("slot", "u4"), ("shift", "f4"), ("exact_shift", "f8")], align=True)
_FIELDS = ("shifts", "sums", "bank", "next_slot", "draft_slot", "tree_is_queued", "weighted")
_STATE = np.dtype([(name, "i8") for name in _FIELDS])


class Rows(NamedTuple):
    """The residual, and the work queued on it."""

    residual: Array  # float32 (padded row,): times the row's weight, if weighted.
    weight: Array  # float32 (padded row,): read only if weighted.
    fit: Array  # float64 (padded row,): room for the sum of the trees, when it is asked for.
    sets: Array  # uint64 (slot, word): the rows in the nodes being visited.
    sums: Array  # float64 (slot, 2): of residuals and of weights.
    shift_jobs: Array  # _JOB. The first is the shift of every row.
    sum_jobs: Array  # uint32: slots.
    state: Array  # _STATE (1,)
    part_sums: Any  # float64 (part, slot, 2). None if the rows are few.
    counters: Array  # int64


def in_parts(rows: int) -> bool:
    """Say whether that many rows are passed over in parts, by a sweep compiled apart."""
    return rows > (_WORDS_FOR_PARTS - 1) * LANES


def new_rows(table: RowSets) -> Rows:
    """Allocate all that sweeps over this table will need."""
    words = table.bits.shape[1]
    vectors = aligned_zeros((2, words * LANES), np.float32)
    sets = aligned_zeros((1 + 2 * BANK, words), np.uint64)
    sets[0] = table.bits[0]
    return Rows(
        residual=vectors[0],
        weight=vectors[1],
        fit=aligned_zeros((words * LANES,), np.float64),
        sets=sets,
        sums=np.zeros((len(sets), 2)),
        shift_jobs=np.zeros(BANK, _JOB),
        sum_jobs=np.zeros(2 * BANK, np.uint32),
        state=np.zeros(1, _STATE),
        part_sums=np.zeros((_PARTS, len(sets), 2)) if in_parts(table.n_rows) else None,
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
    job = rows.shift_jobs[state.shifts + 1]
    job.slot, job.shift, job.exact_shift = slot, shift, shift
    state.shifts += 1


@inline
def queue_sum(rows: Rows, slot: int) -> None:
    """Sum over a set of rows in the next pass, after its shifts."""
    state = rows.state[0]
    rows.sum_jobs[state.sums] = slot
    state.sums += 1


@inline
def _shift_tile(rows: Rows, start: int, stop: int) -> None:
    jobs, weighted = rows.state[0].shifts, rows.state[0].weighted
    everywhere = splat(np.float32(rows.shift_jobs[0].exact_shift))
    for word in range(np.uint64(start), np.uint64(stop)):
        shift = everywhere
        for index in range(np.uint64(1), np.uint64(jobs + 1)):
            job = rows.shift_jobs[index]
            shift = add_where(shift, rows.sets[job.slot], word, splat(job.shift))
        if weighted:
            shift = shift * load(rows.weight, word)
        store(rows.residual, word, load(rows.residual, word) + shift)


@inline
def _sum_weighted(rows: Rows, slot: int, start: int, stop: int, sums: Array) -> None:
    members = rows.sets[slot]
    residual = weight = splat(np.float32(0))
    for word in range(np.uint64(start), np.uint64(stop)):
        residual = add_where(residual, members, word, load(rows.residual, word))
        weight = add_where(weight, members, word, load(rows.weight, word))
    sums[slot, 0] += total(residual)
    sums[slot, 1] += total(weight)


@inline
def _sum_pair(rows: Rows, one: int, other: int, start: int, stop: int, sums: Array) -> None:
    """Sum over two sets at a time, since each addition to a sum waits for the last."""
    first = second = splat(np.float32(0))
    for word in range(np.uint64(start), np.uint64(stop)):
        residual = load(rows.residual, word)
        first = add_where(first, rows.sets[one], word, residual)
        second = add_where(second, rows.sets[other], word, residual)
    sums[one, 0] += total(first)
    sums[other, 0] += total(second)


@inline
def _sum_one(rows: Rows, slot: int, start: int, stop: int, sums: Array) -> None:
    members, found = rows.sets[slot], splat(np.float32(0))
    for word in range(np.uint64(start), np.uint64(stop)):
        found = add_where(found, members, word, load(rows.residual, word))
    sums[slot, 0] += total(found)


@inline
def _pass_over(rows: Rows, first: int, last: int, sums: Array) -> None:
    state, jobs = rows.state[0], rows.sum_jobs
    for index in range(state.sums):
        sums[jobs[index], 0] = 0.0
        sums[jobs[index], 1] = 0 if state.weighted else count(rows.sets[jobs[index]][first:last])
    for start in range(first, last, _TILE):
        stop = min(start + _TILE, last)
        _shift_tile(rows, start, stop)
        if state.weighted:
            for index in range(state.sums):
                _sum_weighted(rows, jobs[index], start, stop, sums)
        else:
            paired = 0
            if HAS_MASKS:  # Other processors have too few registers for two sums.
                while paired + 1 < state.sums:
                    _sum_pair(rows, jobs[paired], jobs[paired + 1], start, stop, sums)
                    paired += 2
            for index in range(paired, state.sums):
                _sum_one(rows, jobs[index], start, stop, sums)


@kernel
def _take_parts(rows: Rows) -> None:
    words = rows.sets.shape[1]
    while atomic_read(rows.counters, _CLAIMED) < _PARTS:
        part = atomic_add(rows.counters, _CLAIMED, 1)
        if part < _PARTS:
            first, last = part * words // _PARTS, (part + 1) * words // _PARTS
            _pass_over(rows, first, last, rows.part_sums[part])
            atomic_add(rows.counters, _FINISHED, 1)


@compiled
def help_with_passes(rows: Rows) -> int:
    """Take parts of each pass as it opens, until none has for a while. Return how many it saw."""
    passes, waited = 0, 0
    while waited < _PATIENCE * rows.sets.shape[1] and not atomic_read(rows.counters, DISMISSED):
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
    for index in range(rows.state[0].sums):
        slot = rows.sum_jobs[index]
        for which in range(2):
            rows.sums[slot, which] = 0.0
            for part in range(_PARTS):
                rows.sums[slot, which] += rows.part_sums[part, slot, which]


@inline
def _pass(rows: Rows, part_sums: Array | None) -> None:
    """Pass over the rows. Numba compiles only the first branch if the argument is None."""
    if part_sums is None:
        _pass_over(rows, 0, rows.sets.shape[1], rows.sums)
    else:
        _pass_in_parts(rows)


@inline
def run_shifts(rows: Rows) -> None:
    """Make the queued shifts, when no sums are wanted."""
    _shift_tile(rows, 0, rows.sets.shape[1])
    rows.state[0].shifts = 0
    rows.shift_jobs[0].exact_shift = 0


@inline
def run_pass(rows: Rows) -> None:
    """Do the queued work, reading each row from memory once."""
    _pass(rows, rows.part_sums)
    rows.state[0].shifts = rows.state[0].sums = 0
    rows.shift_jobs[0].exact_shift = 0


@inline
def shift_fit(rows: Rows) -> None:
    """Add the queued shifts to the fit, instead of the residual."""
    everywhere = splat(rows.shift_jobs[0].exact_shift)
    for word in range(np.uint64(rows.sets.shape[1])):
        fit = load(rows.fit, word) + everywhere
        for index in range(np.uint64(1), np.uint64(rows.state[0].shifts + 1)):
            job = rows.shift_jobs[index]
            fit = add_where(fit, rows.sets[job.slot], word, splat(job.exact_shift))
        store(rows.fit, word, fit)
    rows.state[0].shifts = 0
    rows.shift_jobs[0].exact_shift = 0
