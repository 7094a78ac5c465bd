from functools import partialmethod, wraps

import matplotlib.pyplot as plt
import pymc as pm
import pytest

import pymc_bart_tree as pbt


@pytest.fixture
def short_runs(monkeypatch, tmp_path):
    """Whatever an example asks of pm.sample, it gets a few cheap draws, and writes to a folder."""
    sample, kfold = pm.sample, pbt.kfold

    def short(*_, **options):
        few = {"draws": 25, "tune": 10, "cores": 1, "progressbar": False}
        if "tree" in options:
            few["tree"] = options["tree"] | {"sweeps": 2}
        return sample(**options | few | {"chains": min(options.get("chains", 2), 2)})

    @wraps(kfold)
    def two_folds(model, k=10, **options):
        return kfold(model, 2, **options, draws=25, tune=10, compute_convergence_checks=False)

    shallow = partialmethod(pm.NUTS.__init__, max_treedepth=3, early_max_treedepth=3)
    monkeypatch.setattr(pm.NUTS, "__init__", shallow)
    monkeypatch.setattr(pm, "sample", short)
    monkeypatch.setattr(pbt, "kfold", two_folds)
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")
