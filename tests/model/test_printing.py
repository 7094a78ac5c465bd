"""A printed model and its graph show a term as BART, with its settings."""

import pickle

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_array_equal
from pymc.model_graph import model_to_mermaid

import pymc_bart_tree as pbt

X = np.random.default_rng(0).uniform(size=(20, 2))
Y = X.sum(axis=1)


def declared(**options):
    with pm.Model() as model:
        pm.Normal("y", pbt.BART("mu", X, Y, **options).mean(), pm.HalfNormal("sigma"), observed=Y)
    return model


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ({}, "m=200, alpha=0.95, beta=2, k=2"),
        ({"m": 2500, "alpha": 0.5, "k": 3.5}, "m=2500, alpha=0.5, beta=2, k=3.5"),
        ({"wide": True}, "alpha=0.95, beta=1, k=learn, wide, sparse"),
        ({"soft": True, "scale": 0.25}, "m=200, alpha=0.95, beta=2, scale=0.25, soft"),
        ({"shape": (2, 20), "scale": [1, 2]}, "m=200, alpha=0.95, beta=2, scale=1/2"),
        ({"monotone": {0: 1}}, "m=200, alpha=0.95, beta=2, k=2, monotone"),
    ],
)
def test_the_settings_are_shown(options, settings):
    model = declared(**options)
    assert f"mu_forest ~ BART({settings})" in model.str_repr()
    assert rf"\operatorname{{BART}}({settings})" in model.str_repr("latex").replace(",~", ", ")
    assert f"mu_forest ~ BART: {settings}" in model_to_mermaid(model)


def test_copies_show_them_too():
    model = declared(m=7)
    for copy in (model.copy(), pm.do(model, {"sigma": 1.0})):
        assert "mu_forest ~ BART(m=7, alpha=0.95, beta=2, k=2)" in copy.str_repr()
    assert pickle.loads(pickle.dumps(model["mu_forest"].owner.op)) == model["mu_forest"].owner.op


@pytest.mark.parametrize("mode", ["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.slow)])
def test_the_settings_do_not_change_the_draws_of_the_id(mode):
    found = pm.draw(declared()["mu_forest"], 5, random_seed=0, mode=mode)
    assert_array_equal(found, pm.draw(pm.Uniform.dist(-2.0, -1.0), 5, random_seed=0, mode=mode))
