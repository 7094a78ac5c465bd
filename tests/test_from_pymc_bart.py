"""pymc-bart 0.13's names and arguments work, or say what to write."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_array_equal
from pymc.math import exp
from scipy import special, stats

import pymc_bart_tree as pmb
from tests.helpers import DRAWS, optimised, rmse, sample

N, RNG = 150, np.random.default_rng(0)
X = RNG.uniform(size=(N, 2))
F = 2 * np.sin(3 * X[:, 0])
Y = RNG.normal(F, 0.3)


@pytest.mark.parametrize(
    ("name", "instead"),
    [
        ("plot_pdp", "plot_partial_dependence"),
        ("plot_convergence", "convergence_report"),
        ("get_variable_inclusion", "variable_inclusion"),
        ("compute_variable_importance", "variable_selection"),
        ("plot_variable_importance", "shap_values"),
        ("plot_scatter_submodels", "variable_selection"),
        ("vi_to_kulprit", "variable_inclusion"),
        ("PGBART", "TreeStep"),
        ("SubsetSplitRule", "categorical="),
    ],
)
def test_a_name_that_is_missing_here_says_what_to_write(name, instead):
    with pytest.raises(AttributeError, match=f"`{name}` is pymc-bart's.*{instead}"):
        getattr(pmb, name)
    with pytest.raises(ImportError, match=instead):
        exec(f"from pymc_bart_tree import {name}")


def test_a_plot_of_the_same_name_says_what_to_write():
    with pm.Model():
        mu = pmb.BART("mu", X, Y, m=2)
        pm.Normal("y", mu, observed=Y)
        idata = sample(2, tune=2)
    for call, instead in (
        (lambda: pmb.plot_ice(mu, X=X, Y=Y, var_idx=[0]), r"plot_ice\(ice\(idata, X"),
        (lambda: pmb.plot_ice(mu, X), r"plot_ice\(ice\(idata, X"),
        (lambda: pmb.plot_ice(bartrv=mu, X=X), r"plot_ice\(ice\(idata, X"),
        (lambda: pmb.plot_variable_inclusion(idata, X), r"\(variable_inclusion\(idata"),
        (lambda: pmb.plot_variable_inclusion(idata), r"\(variable_inclusion\(idata"),
    ):
        with pytest.raises(TypeError, match=instead):
            call()


class ContinuousSplitRule:
    pass


class OneHotSplitRule:
    pass


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ({"size": 2}, {"shape": (2, N)}),
        ({"size": (3,)}, {"shape": (3, N)}),
        ({"size": (2, N), "separate_trees": True}, {"shape": (2, N)}),
        ({"split_rules": [ContinuousSplitRule(), OneHotSplitRule()]}, {"categorical": 1}),
        ({"split_rules": [OneHotSplitRule, ContinuousSplitRule]}, {"categorical": 0}),
        ({"split_rules": np.array(["SubsetSplit", "OneHotSplit"])}, {"categorical": [0, 1]}),
        ({"split_rules": None, "split_prior": None, "response": "constant", "size": None}, {}),
    ],
)
def test_arguments_with_an_exact_meaning_are_accepted(theirs, ours):
    def prior(options):
        with pm.Model():
            return pm.draw(pmb.BART("mu", np.round(4 * X), Y, 9, **options), random_seed=0)

    assert_array_equal(prior(theirs), prior(ours))


@pytest.mark.parametrize(
    ("args", "options", "instead"),
    [
        ((), {"size": N}, "number of outputs"),
        ((), {"size": 2, "shape": (2, N)}, "only `shape`"),
        ((), {"shape": (2, N), "separate_trees": False}, "always have separate trees"),
        ((), {"split_rules": [object(), object()]}, "categorical="),
        ((), {"response": "mix"}, "add a linear term"),
        ((), {"num_particles": 5}, "sweeps"),
        ((), {"observed": Y}, "likelihood"),
        ((50, 0.95, 2.0, "linear"), {}, "add a linear term"),
    ],
)
def test_other_arguments_say_what_to_write(args, options, instead):
    with pm.Model(), pytest.raises((TypeError, ValueError), match=instead):
        pmb.BART("mu", X, Y, *args, **options)


def test_all_nine_arguments_may_be_given_by_position():
    rules, weights = ["ContinuousSplit", "OneHotSplit"], [3, 1]
    with pm.Model():
        theirs = pmb.BART("a", np.round(4 * X), Y, 9, 0.9, 1.0, "constant", rules, weights)
        ours = pmb.BART("b", np.round(4 * X), Y, 9, 0.9, 1.0, categorical=1, split_prior=weights)
    assert_array_equal(pm.draw(theirs, random_seed=0), pm.draw(ours, random_seed=0))


# The models of pymc-bart's five examples, on simulated data whose truth is known. Each fit must
# remove at least half of the error of the best constant.


def fit(name):
    return sample(40, tune=80, tree={"sweeps": 3}, **optimised()).posterior[name]


@pytest.mark.slow
def test_coal():
    counts = np.random.default_rng(1).poisson(np.exp(F))
    with pm.Model(), np.errstate(divide="ignore"):
        with pytest.raises(ValueError, match="pass the counts with link='log'"):
            pmb.BART("mu", X=X[:, :1], Y=np.log(counts), m=20)
        pm.Poisson("y", exp(pmb.BART("mu", X[:, :1], counts, m=20, link="log")), observed=counts)
        assert rmse(fit("mu"), F) < F.std() / 2


@pytest.mark.slow
@pytest.mark.full
def test_bikes():
    counts = stats.nbinom.rvs(20, 20 / (20 + np.exp(F + 3)), random_state=1)
    with pm.Model():
        x, alpha = pm.Data("X", X), pm.Exponential("alpha", 1 / 10)
        mu = pmb.BART("mu", x, np.log(counts), m=50)
        pm.NegativeBinomial("y", mu=exp(mu), alpha=alpha, observed=counts, shape=mu.shape)
        assert rmse(fit("mu"), F + 3) < F.std() / 2


@pytest.mark.slow
def test_heteroscedastic():
    sales = np.random.default_rng(1).gamma(25, np.exp(F) / 25)
    with pm.Model():
        w = pmb.BART("w", X=X, Y=np.log(sales), m=30, shape=(2, N))
        pm.Gamma("y", mu=exp(w[0]), sigma=exp(w[1]), observed=sales)
        draws = fit("w")
    assert rmse(draws[:, :, 0], F) < F.std() / 2
    assert np.corrcoef(draws[:, :, 1].mean(DRAWS), F)[0, 1] > 0.5


@pytest.mark.slow
@pytest.mark.full
def test_quantile():
    quantiles = np.array([[0.1], [0.5], [0.9]])
    with pm.Model():
        mu, b = pmb.BART("mu", X, Y, m=20, shape=(3, N)), pm.HalfNormal("b", 5)
        pm.AsymmetricLaplace("y", mu=mu, b=b, q=quantiles, observed=np.stack([Y] * 3))
        assert rmse(fit("mu"), stats.norm.ppf(quantiles, F, 0.3)) < F.std() / 2


@pytest.mark.slow
def test_categorical():
    species = np.digitize(X[:, 0], [0.08, 0.6])
    with pm.Model(coords={"species": list("abc"), "n_obs": range(N)}):
        with pytest.warns(UserWarning, match="leave `Y` out"):
            mu = pmb.BART("mu", X, species, m=20, dims=["species", "n_obs"], separate_trees=True)
        pm.Categorical("y", p=pm.math.softmax(mu, axis=0).T, observed=species)
        guesses = special.softmax(fit("mu"), axis=2).mean(axis=(0, 1)).argmax(axis=0)
    assert all(np.mean(guesses[species == each] == each) > 0.5 for each in range(3))
