"""How much `kfold` gains from a prior that was calibrated on the held-out outcomes too."""

from typing import Any

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_bart_tree as pbt
from benchmarks.data import real
from benchmarks.harness import Array, Run
from benchmarks.libraries import QUIET

# The fewer the rows, the more that each one moves the prior.
TABLES = ["Stat2Data/Perch", "MASS/Cars93", "datasets/airquality", "MASS/mcycle"]
NOISE = {"constant": pbt.NoisePrior, "varying": pbt.NoiseForest}


def declare(X: Any, y: Array, seen: Array, noise: str) -> pm.Model:
    """Return the model of all the rows, with priors that were calibrated on some of them."""
    calibrated = np.ma.array(y, mask=~seen)
    with pm.Model() as model:
        mu, sigma = pbt.BART("mu", X, calibrated), NOISE[noise]("sigma", X, calibrated)
        if seen.all():
            pm.Normal("y", mu, sigma, observed=y)
        else:
            pm.Normal("y", mu[seen], sigma[seen] if sigma.ndim else sigma, observed=y[seen])
    return model


def gain(name: str, noise: str, k: int, draws: int) -> dict[str, Any]:
    """The log score of `kfold` less that of refits whose priors saw only their own outcomes.

    `at_ends` is the part of it at the least and the greatest outcome.
    """
    X, y = real(name)
    options = QUIET | {"draws": draws, "tune": draws // 4, "chains": 1}
    result = pbt.kfold(declare(X, y, np.ones(y.size, bool), noise), k, random_seed=0, **options)
    blind = np.empty(y.size)
    for fold, held in enumerate(np.equal.outer(range(k), result.folds.values)):
        fit = pm.sample(model=declare(X, y, ~held, noise), random_seed=fold, **options).posterior
        terms = stats.norm.logpdf(y, fit["mu"].values[0], fit["sigma"].values.reshape(draws, -1))
        blind[held] = special.logsumexp(terms[:, held], axis=0, b=1 / draws)
    gains = result.elpd_i.values - blind
    at_ends = gains[[y.argmin(), y.argmax()]].sum()
    return {"rows": y.size, "gain": gains.sum(), "at_ends": at_ends, "se_of_elpd": result.se}


if __name__ == "__main__":
    run = Run("leak", __doc__)
    for name in run.pick(TABLES, TABLES[:1]):
        for noise in NOISE:
            run.case(gain, name=name, noise=noise, k=run.pick(10, 2), draws=run.pick(1000, 4))
    run.show()
