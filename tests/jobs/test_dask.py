"""A cluster on this machine's loopback gives the results of a local run."""

import os

import joblib
import numpy as np
import pymc as pm
import pytest
from dask.distributed import Client, LocalCluster
from sklearn.model_selection import GridSearchCV

import pymc_bart_tree as pbt
from tests.helpers import friedman, optimised, predictive

X, _, Y = friedman(300, 5)
SETTINGS = {"m": 10, "draws": 20, "tune": 10, "sweeps": 2, "random_state": 0}


def search(n_jobs):
    grid = GridSearchCV(pbt.BARTRegressor(chains=1, **SETTINGS), {"k": [1, 3]}, cv=2, n_jobs=n_jobs)
    return grid.fit(X, Y).cv_results_["mean_test_score"]


def chains(n_jobs):
    return pbt.predict(pbt.BARTRegressor(chains=4, n_jobs=n_jobs, **SETTINGS).fit(X, Y).idata_, X)


def own_model(n_jobs):
    """Its prior misses the response, and the workers' warning must reach the user."""
    with pm.Model(), pytest.warns(UserWarning, match="suit what is observed"):
        mean = pbt.BART("f", X, Y, m=10) + pm.Normal("b") * X[:, 0]
        pm.Normal("y", mean, 1, observed=Y + 100)
        step = pbt.TreeStep(sweeps=2, **optimised())  # It travels with the model.
        idata = pbt.sample_chains(
            20, tune=10, chains=3, n_jobs=n_jobs, random_seed=0, step=step, **optimised()
        )
        np.testing.assert_allclose(predictive(idata, "f")["f"], idata.posterior["f"])
        assert predictive(idata)["y"].shape == (3, 20, 300)
    return idata.posterior["f"].values


def folds(n_jobs):
    with pm.Model() as model, pytest.warns(UserWarning, match="3 of 3 folds"):
        pm.Normal("y", pbt.BART("f", X, Y, m=10), 3, observed=Y)
        options = {"draws": 5, "tune": 5, "random_seed": 0} | optimised()
        result = pbt.kfold(model, 3, n_jobs=n_jobs, **options)
    return result.elpd_i.values, result.held_out.posterior_predictive["y"].values[0, 0]


class JobClient(Client):
    """The recipe of docs/clusters.md."""

    async def scatter(self, data, **options):
        return data


class LosesItsWorker(pbt.BARTRegressor):
    """Ends the first worker process that starts to fit it."""

    def fit(self, X, y):
        try:
            os.close(os.open(os.environ["LOST_WORKER_MARKER"], os.O_CREAT | os.O_EXCL))
        except FileExistsError:
            return super().fit(X, y)
        os._exit(1)


@pytest.mark.full
def test_a_cluster_matches_a_local_run_and_survives_a_lost_worker(tmp_path, monkeypatch):
    monkeypatch.setenv("LOST_WORKER_MARKER", str(tmp_path / "lost"))
    scores, draws, own, held_out = search(1), chains(1), own_model(1), folds(1)
    assert not np.array_equal(draws[0], draws[1])
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        local_directory=tmp_path,
    )
    with cluster, JobClient(cluster) as client, joblib.parallel_config("dask", client=client):
        np.testing.assert_array_equal(search(2), scores)
        np.testing.assert_array_equal(chains(2), draws)
        np.testing.assert_allclose(own_model(2), own)
        np.testing.assert_allclose(folds(2), held_out)
        fragile = GridSearchCV(
            LosesItsWorker(chains=1, **SETTINGS), {"k": [1, 3]}, cv=2, n_jobs=2, refit=False
        )
        np.testing.assert_array_equal(fragile.fit(X, Y).cv_results_["mean_test_score"], scores)
    assert (tmp_path / "lost").exists()
