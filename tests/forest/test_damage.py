"""A damaged or crafted fit gets the documented error, in bounded memory."""

import copy
import tracemalloc
import zlib

import numpy as np
import pytest

import pymc_bart_tree as pbt
from pymc_bart_tree.forest import packing
from tests.forest.fuzzing import DAMAGE, TABLE, intact, read_damaged, trace


@pytest.mark.slow
@pytest.mark.parametrize("part", DAMAGE)
def test_random_damage_is_read_or_refused(part):
    opened = [read_damaged(part, seed) for seed in range(150)]
    assert 0 < sum(opened) < len(opened)


def predict(description, kind="plain"):
    return pbt.predict(trace(description, intact(kind)[1]), TABLE, "f_baseline")


def inflating(start, piece, megabytes):
    packer = zlib.compressobj(1)
    data = packer.compress(start)
    data += b"".join(packer.compress(piece * (2**20 // len(piece))) for _ in range(megabytes))
    data += packer.flush()
    return np.r_[5, np.frombuffer(data + bytes(-len(data) % 4), "<i4")].astype("i4")


@pytest.mark.parametrize(
    ("start", "piece", "megabytes"),
    [(b"[", b"{},", 20), (b'{"a":[', b"0.5,", 40), (b'{"name":"', b"a", 100), (b"", b"[", 1)],
    ids=["objects", "numbers", "text", "nesting"],
)
def test_a_description_that_inflates_is_refused_before_it_is_parsed(start, piece, megabytes):
    description = inflating(start, piece, megabytes)
    intact("plain")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"damaged \((it inflates|maximum recursion)"):
            predict(description)
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "array", [np.int32(5), np.zeros((2, 0)), np.array(["5"]), np.full(3, np.nan)]
)
def test_what_is_no_description_is_refused(array):
    with pytest.raises(ValueError, match="damaged"):
        predict(array)


def test_whatever_is_written_can_be_read(monkeypatch):
    monkeypatch.setattr(packing, "_ALLOWED", 1000)
    fields = {"propensity": [0.5] * 100_000}
    assert packing.unpack(packing.pack(fields), dict, "a study") == fields


def column(fields, position):
    return fields["schema"]["columns"][position]


def nest(fields):
    score = fields["schema"]["score"]
    score["spec"] = copy.deepcopy(fields)


EDITS = {
    "cuts on levels": (
        "soft",
        lambda x: column(x, 2).update(column(x, 0), kind="unordered", levels=["a"]),
    ),
    "a ruler on levels": ("soft", lambda x: column(x, 2).update(ruler=column(x, 0)["ruler"])),
    "another column's ruler": ("soft", lambda x: column(x, 1).update(ruler=column(x, 0)["ruler"])),
    "cuts beyond the levels": ("plain", lambda x: column(x, 3).update(levels=["a"])),
    "a direction on levels": ("plain", lambda x: x.update(monotone=[0, 0, 1, 0, 0, 0])),
    "too few weights": ("plain", lambda x: x["split_prior"].pop()),
    "too few labels": ("outputs", lambda x: x["output_labels"].pop()),
    "a score within a score": ("causal", nest),
    "a score of many draws": ("causal", lambda x: x["schema"]["score"]["draws"].extend([""] * 999)),
}


@pytest.mark.parametrize("name", EDITS)
def test_a_description_that_no_term_has_is_refused(name):
    kind, edit = EDITS[name]
    fields = copy.deepcopy(intact(kind)[0])
    assert np.isfinite(predict(packing.pack(fields), kind)).all()
    edit(fields)
    with pytest.raises(ValueError, match="description of a BART term is damaged"):
        predict(packing.pack(fields), kind)
