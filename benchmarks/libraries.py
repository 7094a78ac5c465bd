"""Each library's regression fit, behind one signature.

A fit returns a function from new rows to draws of f, (chain, draw, row). `thin` sweeps make a draw.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

import pymc_bart_tree as pbt
from benchmarks.harness import Array

Predictor = Callable[[Any], Array]
PAPER_MOVES = {"grow": 0.25, "prune": 0.25, "change": 0.4, "swap": 0.1}
QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}


def our_trace(
    X: Any,
    y: Array,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 1,
    thin: int | None = None,
    seed: int = 0,
    moves: Any = None,
    checks: bool = False,
    keeps_tuning: bool = False,
    **term: Any,
) -> Any:
    """The paper's regression model through `pm.sample`. No draws by row are kept."""
    with pm.Model():
        mu = pbt.BART("mu", X, y, **term)
        pm.Normal("y", mu, pbt.NoisePrior("sigma", X, y), observed=y)
        options = {"tree": {"moves": moves, "sweeps": thin}, "var_names": ["mu_forest", "sigma"]}
        options |= QUIET | {"compute_convergence_checks": checks}
        options["discard_tuned_samples"] = not keeps_tuning
        return pm.sample(draws, tune=tune, chains=chains, random_seed=seed, **options)


def ours(*args: Any, **options: Any) -> Predictor:
    """pymc-bart-tree."""
    idata = our_trace(*args, **options)
    return lambda X: pbt.predict(idata, X).values


def bartz(
    X: Array,
    y: Array,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 1,
    thin: int = 1,
    seed: int = 0,
    m: int = 200,
    sparse: bool = False,
) -> Predictor:
    """bartz, which wants float32 and features by row."""
    import jax
    from bartz import Bart, SparseConfig

    fit = Bart(
        X.T.astype("f4"),
        y.astype("f4"),
        num_trees=m,
        n_save=draws,
        n_burn=tune * thin,
        n_skip=thin,
        num_chains=chains if chains > 1 else None,
        seed=seed,
        printevery=None,
        sparse=SparseConfig(enabled=sparse),
    )
    jax.block_until_ready(fit)
    return lambda X: np.asarray(fit.predict(X.T.astype("f4"), kind="mean_samples")).reshape(
        chains, draws, -1
    )


def stochtree(
    X: Array,
    y: Array,
    draws: int = 1000,
    tune: int = 1000,
    thin: int = 1,
    seed: int = 0,
    m: int = 200,
    leaf: Any = None,
    noise: Any = None,
) -> Predictor:
    """stochtree's MCMC, one chain, without its grow-from-root start."""
    from stochtree import BARTModel

    fit = BARTModel()
    fit.sample(
        X,
        y,
        num_gfr=0,
        num_burnin=tune * thin,
        num_mcmc=draws,
        general_params={"random_seed": seed, "num_threads": 1, "keep_every": thin, **(noise or {})},
        mean_forest_params={"num_trees": m, **(leaf or {})},
    )
    return lambda X: fit.predict(X, terms="y_hat").T[None]


def through_set_data(model: Any, idata: Any, names: list[str], X: Array) -> list[Array]:
    """Predict pymc-bart's terms as its documentation does."""
    with model:
        pm.set_data({"x": X})
        found = pm.sample_posterior_predictive(
            idata, sample_vars=names, progressbar=False, random_seed=0
        )
    return [found.posterior_predictive[name].values for name in names]


def pymc_bart(
    X: Array,
    y: Array,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 1,
    thin: int = 1,
    seed: int = 0,
    m: int = 200,
    response: str = "constant",
) -> Predictor:
    """pymc-bart. One of its draws updates a tenth of the trees."""
    import pymc_bart as pmb

    with pm.Model() as model:
        mu = pmb.BART("mu", pm.Data("x", X), y, m=m, response=response)
        pm.Normal("y", mu, pm.HalfNormal("sigma", y.std()), observed=y, shape=mu.shape)
        idata = pm.sample(draws * thin, tune=tune * thin, chains=chains, random_seed=seed, **QUIET)
    return lambda new: (
        idata.posterior["mu"].values if new is X else through_set_data(model, idata, ["mu"], new)[0]
    )


LIBRARIES = {"ours": ours, "bartz": bartz, "stochtree": stochtree, "pymc-bart": pymc_bart}
