"""A graph compiled by Numba calls back for the trees, and holds no copy of them."""

import gc

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_array_equal

import pymc_bart_tree as pbt
from pymc_bart_tree.model.ops import SumOfTrees


@pytest.mark.slow
def test_the_term_is_not_pickled_into_the_code_and_lives_as_long_as_it(monkeypatch):
    with pm.Model() as model:
        f = pbt.BART("f", np.arange(9.0), m=3)
    inputs = [model["f_forest"]]
    expected = pytensor.function(inputs, f)(-1.5)
    with monkeypatch.context() as patch:  # Numba would copy its bytes for every draw.
        patch.setattr(SumOfTrees, "__reduce__", lambda op: pytest.fail("The term was pickled."))
        compiled = pytensor.function(inputs, f, mode="NUMBA")
        assert_array_equal(compiled(-1.5), expected)
    del model, f, inputs
    gc.collect()
    assert_array_equal(compiled(-1.5), expected)
    assert_array_equal(cloudpickle.loads(cloudpickle.dumps(compiled))(-1.5), expected)
