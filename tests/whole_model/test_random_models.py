"""On models put together at random, `predict` agrees with PyMC's posterior prediction."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_bart_tree as pbt
from tests.helpers import predictive
from tests.whole_model.models import FOREST, N, draws_for_any_model, table

LINEAR = ["urban", "income", "age"]
LEAVES = {
    "forest": lambda m: m["f"],
    "second output": lambda m: m["g"][1],
    "both outputs": lambda m: m["g"].sum(axis=0),
    "linear": lambda m: m["b"] * m["urban"],
    "square": lambda m: (m["age"] / 40) ** 2,
    "band": lambda m: m["u"][m["age"] // 20],
    "offset": lambda m: pt.log(m["income"]),
    "group": lambda m: m["u"][m["district"]],
    "group's data": lambda m: (m["u"] * m["area"])[m["district"]],
    "dummies": lambda m: pt.eq(m["district"][:, None], np.arange(4)) @ m["u"],
    "matrix": lambda m: m["Z"] @ m["w"] / 40,
    "transposed": lambda m: pt.einsum("ji,j->i", m["T"], m["w"]) / 40,
    "own class": lambda m: m["g"][m["urban"], pt.arange(m["urban"].shape[0])],
    "ones": lambda m: m["b"] * pt.ones(m["Z"].shape[0]) + pt.zeros_like(m["f"]),
}
JOINS = {
    "sum": lambda a, b: a + b,
    "product": lambda a, b: a * pt.tanh(b),
    "switch": lambda a, b: pt.switch(a > 0.1234, a, b),
    "log of sum": lambda a, b: pt.logsumexp(pt.stack([a, b]), axis=0),
}
LINKS = {
    "identity": lambda a: a,
    "logit": pm.math.sigmoid,
    "probit": pm.math.invprobit,
    "classes": lambda a: pm.math.softmax(pt.stack([pt.zeros_like(a), a, -a]), axis=0),
    "ordinal": lambda a: pm.math.sigmoid(np.array([-1.0, 1.0])[:, None] - a),
}
GRAPHS = st.recursive(
    st.sampled_from(list(LEAVES)),
    lambda parts: st.tuples(st.sampled_from(list(JOINS)), parts, parts),
    max_leaves=5,
)


def build(graph, link, rows, in_containers):
    def expression(part):
        is_leaf = isinstance(part, str)
        return LEAVES[part](model) if is_leaf else JOINS[part[0]](*map(expression, part[1:]))

    def X(name, columns):
        return pbt.Data(name, rows[columns]) if in_containers else rows[columns]

    with pm.Model(coords={"linear": LINEAR}) as model:
        pbt.BART("f", X("x", FOREST), m=5)
        pbt.BART("g", X("x2", ["income", "age"]), m=3, shape=(2, len(rows)), soft=True)
        for name in (*LINEAR, "district"):
            pm.Data(name, rows[name])
        pm.Data("Z", rows[LINEAR], dims=(None, "linear"))
        pm.Data("T", rows[LINEAR].T, dims=("linear", None))
        pm.Data("area", [0.5, 1.0, 2.0, 3.0])
        pm.Normal("b"), pm.Normal("w", shape=3), pm.Normal("u", shape=4)
        pm.Deterministic("v", LINKS[link](expression(graph)))
    return model


@pytest.mark.slow
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    graph=GRAPHS,
    link=st.sampled_from(list(LINKS)),
    own=st.sampled_from([N, 2, 3, 4, 7, 11]),  # As many rows as groups, columns or trial rows.
    new=st.sampled_from([N, 2, 3, 4, 13]),
    in_containers=st.booleans(),
)
def test_predict_agrees_with_posterior_prediction(graph, link, own, new, in_containers):
    idata, rows = draws_for_any_model(), table(new, 0)
    model = build(graph, link, table(own, 0), in_containers)
    found = pbt.predict(idata, rows, "v", model=model)
    with build(graph, link, rows, True):
        pbt.restore(idata)
        assert_allclose(found, predictive(idata, "v")["v"], rtol=1e-9, atol=1e-11)
