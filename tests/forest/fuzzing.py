"""Damage saved fits at random, and check that every reader works or gives the documented error.

Checksums and fingerprints are made good again, so only the checks of structure stand before the
compiled loops. For a long run, with every index checked and memory capped:

    NUMBA_BOUNDSCHECK=1 python -m tests.forest.fuzzing description 30
    NUMBA_BOUNDSCHECK=1 python -m tests.forest.fuzzing draws 30
"""

import base64
import copy
import hashlib
import json
import sys
import time
import warnings
import zlib
from collections import Counter
from contextlib import suppress
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

import pymc_bart_tree as pbt
from pymc_bart_tree.causal.study import Study
from pymc_bart_tree.features.fields import floats_from_text, floats_to_text
from pymc_bart_tree.features.schema import Schema
from pymc_bart_tree.features.tables import read_table
from pymc_bart_tree.forest.flat import concatenate
from pymc_bart_tree.forest.packing import pack
from pymc_bart_tree.forest.score import MeanProbability, read_parameters, read_spec
from pymc_bart_tree.forest.spec import Spec
from pymc_bart_tree.forest.stored import Draw, as_dense_text, encode, seal

_rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "number": _rng.normal(size=70),
        "gaps": np.where(np.arange(70) % 5, _rng.integers(4, size=70), np.nan),
        "level": [f"level {x % 67}" for x in range(70)],
        "grade": pd.cut(_rng.uniform(size=70), [0, 0.3, 0.6, 1]),
        "day": pd.date_range("2020-01-01", periods=70),
        "arm": np.arange(70) % 2,
    }
)
KINDS = ("plain", "soft", "monotone", "outputs", "causal", "wide", "additive")
NUMBERS = [0, 1, -1, 2, 3, 255, 256, 4096, 10_000, 65_535, 2**31, 10**30, 10**400]
FLOATS = [0.0, -0.5, 0.5, 1.0, 2.5, 1e-320, 1e-45, 1e300, -1e300, np.nan, np.inf, -np.inf]
WORDS = ["", "unordered", "ordered", "number", "datetime", "duration", "a/b\n", "(0, 1]", "AAAA"]
ODD = [None, True, False, [], {}, [[]], [None], [0] * 6, ["a"] * 3, *NUMBERS, *FLOATS, *WORDS]


def prior_draws(spec):
    rng, texts = np.random.default_rng(0), []
    for _ in range(2):
        pairs = [spec.prior.draw(1.0, 2.0, rng) for _ in range(spec.n_outputs)]
        forests, hyper = zip(*pairs, strict=True)
        texts.append(encode(Draw(concatenate(forests), np.array(hyper)), spec, bytes(8)))
    return texts


@cache
def intact(kind):
    """The JSON of a description, and two draws."""
    table, weights, score = read_table(TABLE), [1 / 6] * 6, None
    with warnings.catch_warnings(action="ignore"):
        if kind == "causal":
            inner = Spec("propensity", Schema.learn(table, cuts=5), 2, 0.95, 1.0, weights)
            score, weights = MeanProbability(inner, prior_draws(inner), [0]), [1 / 7] * 7
        schema = Schema.learn(table, cuts=9, soft=kind == "soft", score=score)
    options = {
        "additive": {"additive": True, "learn_k": True, "least_k": 2.0, "outputs": 2},
        "monotone": {"monotone": [1, -1, 0, 1, 0, 0]},
        "outputs": {"outputs": 2, "output_labels": ["a", 2], "learn_k": True, "sparse": True},
        "wide": {"wide": True, "learn_k": True, "least_k": 2.0},
    }
    spec = Spec("f_baseline", schema, 3, 0.95, 0.7, weights, **options.get(kind, {}))
    array = spec.packed(parameters=["u"])
    return json.loads(zlib.decompress(array[1:].tobytes())), prior_draws(spec)


def trace(description, texts, study=None):
    """A causal forest whose two terms are alike, but for the score."""
    effect, effects = intact("plain")
    stats = {
        "f_baseline_trees": texts,
        "f_effect_trees": effects,
        "f_baseline_route": ["probit"] * 2,
    }
    constants = {"f_baseline_spec": description, "f_effect_spec": pack(effect)}
    constants["f_study"] = Study(0.5, None, "").to_array() if study is None else study
    groups = {
        "sample_stats": {k: (("chain", "draw"), np.array([v], object)) for k, v in stats.items()},
        "constant_data": {
            k: ([f"{k}_{axis}" for axis in range(np.ndim(v))], v) for k, v in constants.items()
        },
    }
    return xr.DataTree.from_dict({name: xr.Dataset(group) for name, group in groups.items()})


def pick(items, rng):
    return copy.deepcopy(items[rng.integers(len(items))])


def places(node):
    """Each container in some JSON with each of its keys, but only a few of a long list's."""
    keys = node if isinstance(node, dict) else range(len(node))[:7]
    for key in list(keys):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def is_floats(text):
    with suppress(ValueError):
        return floats_from_text(text).size > 0
    return False


def edit(fields, rng):
    found = list(places(fields))
    (node, key), (other, other_key) = (found[at] for at in rng.integers(len(found), size=2))
    value, way = node[key], rng.integers(6)
    if way == 0:
        del node[key]
    elif way == 1 and isinstance(node, dict):  # Such as a ruler or cuts from another column.
        alike = [x for x, _ in found if isinstance(x, dict) and key in x]
        donor = pick(alike, rng)
        node |= {name: donor[name] for name in donor if rng.random() < 0.4}
    elif way == 2:
        node[key] = copy.deepcopy(other[other_key])
    elif key in ("median_and_cuts", "ruler") and isinstance(value, str) and is_floats(value):
        floats = np.resize(floats_from_text(value), pick([1, 2, 3, 10, 11, 300], rng))
        floats[rng.integers(floats.size)] = pick(FLOATS, rng)
        node[key] = floats_to_text(np.sort(floats) if way == 3 else floats)
    elif isinstance(value, list) and way == 3:
        node[key] = (copy.deepcopy(value) * 2)[: rng.integers(2 * len(value) + 1)]
    else:
        alike = [x for x in ODD if type(x) is type(value)]
        node[key] = pick(alike if alike and way == 4 else ODD, rng)


def flip(data, rng):
    data, at = bytearray(data), rng.integers(len(data))
    way, size = rng.integers(5), pick([1, 1, 2, 4, 8], rng)
    if way == 0:
        del data[at : at + size]
    elif way == 1:
        data[at:at] = rng.bytes(size)
    elif way == 2:
        data[at : at + size] = bytes([pick([0, 1, 2, 7, 127, 128, 254, 255], rng)]) * size
    elif way == 3:
        other = rng.integers(len(data))
        data[at], data[other] = data[other], data[at]
    else:
        data[at] ^= 1 << rng.integers(8)
    return bytes(data)


def opened(text):
    """A draw's origin, its fields, its tail, and the length of that."""
    raw, unpacker = base64.b64decode(text[5:])[9:], zlib.decompressobj(-15)
    fields, tail = unpacker.decompress(raw[16:]), unpacker.unused_data
    return raw[:16] + fields + tail + len(tail).to_bytes(2)


def sealed(payload):
    split = max(len(payload) - 2 - int.from_bytes(payload[-2:]), 16)
    return seal(payload[:16], [payload[16:split]], payload[split:-2])


def with_damaged_compression(text, rng):
    raw = base64.b64decode(text[5:])[9:]
    raw = raw[:16] + flip(raw[16:], rng)
    return text[:5] + base64.b64encode(hashlib.sha256(raw).digest()[:9] + raw).decode()


def as_wide(text, rng):
    """A draw as format 7's bytes, or as dense text, in which a character may be lost or wrong."""
    if rng.random() < 0.7:
        with suppress(ValueError):
            dense = as_dense_text(text)
            at = pick([5, 6, rng.integers(len(dense)), len(dense) - 1], rng)
            wrong = pick(["", "7", "\0", "\ud800", "\U0010ffff"], rng)
            return dense if rng.random() < 0.6 else dense[:at] + wrong + dense[at + 1 :]
    return text.encode("latin-1")


def damaged_description(rng):
    fields, texts = copy.deepcopy(intact(pick(KINDS, rng)))
    study = {"share": 0.5, "propensity": pick([None, 0.5, "arm", [0.5] * 70], rng), "rows": ""}
    for _ in range(pick([1, 1, 1, 2, 4], rng)):
        edit(study if rng.random() < 0.1 and study else fields, rng)
    array, way = pack(fields), rng.integers(20)
    if way == 0:
        array = np.frombuffer(flip(array.tobytes(), rng)[: 4 * rng.integers(array.size)], "u1")
        array = array[: array.size // 4 * 4].view("i4")
    elif way == 1:
        array = pick([array[0], array[:0], array * 1.5, array.astype(str), array[None]], rng)
    try:
        fingerprint = read_spec(np.asarray(array)).fingerprint
        texts = [sealed(fingerprint + opened(text)[8:]) for text in texts]
    except ValueError:
        pass
    return trace(array, texts, pack(study))


def damaged_draws(rng):
    fields, texts = copy.deepcopy(intact(pick(KINDS, rng)))
    score = fields["schema"].get("score")
    own = score["draws"] if score and rng.random() < 0.5 else texts
    at = rng.integers(2)
    for _ in range(pick([1, 1, 1, 2, 4], rng)):
        own[at] = sealed(opened(own[at])[:16] + flip(opened(own[at])[16:], rng))
    if rng.random() < 0.1:
        own[at] = with_damaged_compression(own[at], rng)
    if rng.random() < 0.05:
        own[at] = pick([flip(own[at].encode(), rng).decode("latin-1"), "", "pbt1:", "pbt0:A"], rng)
    if own is not texts:
        fingerprint = read_spec(pack(fields)).fingerprint
        texts = [sealed(fingerprint + opened(text)[8:]) for text in texts]
    if fields.get("wide"):
        texts = [as_wide(text, rng) for text in texts]
    return trace(pack(fields), texts)


DAMAGE = {"description": damaged_description, "draws": damaged_draws}
TERM = {"var_name": "f_baseline"}
READERS = (
    lambda idata: pbt.predict(idata, TABLE, **TERM),
    lambda idata: pbt.partial_dependence(idata, TABLE, [0, 3, (1, 2)], 3, **TERM),
    lambda idata: pbt.accumulated_local_effects(idata, TABLE, [1, 4], 3, **TERM),
    lambda idata: pbt.ice(idata, TABLE[:3], [2, 3], **TERM),
    lambda idata: pbt.shap_values(idata, TABLE[:2], TABLE, **TERM),
    lambda idata: pbt.variable_inclusion(idata, weight_by=TABLE, **TERM),
    lambda idata: pbt.interactions(idata, **TERM),
    lambda idata: pbt.tree_text(idata, draw=1, **TERM),
    lambda idata: pbt.treatment_effects(idata, TABLE, "arm", "f", func=np.tanh),
)


def read_damaged(part, seed):
    """Say whether the fit opened. Any error but a ValueError is raised, and so is a NaN."""
    idata, opened = DAMAGE[part](np.random.default_rng(seed)), False
    with suppress(ValueError):
        read_parameters(idata["constant_data"]["f_baseline_spec"].values)
    with warnings.catch_warnings(action="ignore"):
        for reader in READERS:
            try:
                result = reader(idata)
            except ValueError as error:
                if not opened and "description of a BART term" in str(error):
                    break
                continue
            assert reader is not READERS[0] or np.isfinite(result).all(), seed
            opened = True
    return opened


def main(part, minutes, seed=0):
    import resource

    for warm in range(20):  # Compile first.
        read_damaged("draws", warm)
    with open("/proc/self/statm") as sizes:
        used = int(sizes.read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
    end, counts, slowest = time.monotonic() + 60 * float(minutes), Counter(), 0.0
    for case in range(int(seed), sys.maxsize):
        started = time.monotonic()
        if started > end:
            break
        try:
            counts["opened" if read_damaged(part, case) else "refused"] += 1
        except Exception as error:
            counts["FAILED"] += 1
            print(f"seed {case}: {error!r:.200}", flush=True)
        slowest = max(slowest, time.monotonic() - started)
    print(dict(counts), f"slowest: {slowest:.2f} s")
    return counts["FAILED"]


if __name__ == "__main__":
    sys.exit(bool(main(*sys.argv[1:])))
