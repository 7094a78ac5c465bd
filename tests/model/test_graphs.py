import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor.elemwise import Elemwise

from pymc_bart_tree.model.graphs import INTERPRETED


def test_interpreted_graphs_keep_their_values_and_use_whole_array_operations():
    x, small = pt.vector("x"), pt.vector("small", dtype="int8")
    outputs = [pt.mul(small, small, x) + pt.add(small, small, x), pt.grad((x**2).sum(), x)]
    function = pytensor.function([x, small], outputs, mode=INTERPRETED)
    value, gradient = function(np.array([0.5, 2]), np.array([100, -3], "int8"))
    np.testing.assert_array_equal(value, [5200.5, 14])
    np.testing.assert_array_equal(gradient, [1, 4])
    assert not any(isinstance(x.op, Elemwise) for x in function.maker.fgraph.apply_nodes)
