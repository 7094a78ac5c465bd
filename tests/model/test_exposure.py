"""Priors for rates and for censored responses, in models that are written by hand."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.math import exp

import pymc_bart_tree as pbt
from pymc_bart_tree.model.ops import term_nodes
from tests.helpers import optimised, sample

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG, N = np.random.default_rng(0), 400
X, SAFE = RNG.uniform(size=N), np.arange(N) >= N // 2
LIFETIME = RNG.exponential(8, N)
# One person-period each. An early event gives a huge ratio.
EXPOSURE, COUNTS = np.r_[0.002, np.minimum(LIFETIME, 1)[1:]], np.r_[1, LIFETIME[1:] < 1]
SHARES = np.tile((np.arange(N // 2) + 0.5) / (N // 2), 2)
TIME = np.minimum(np.where(SAFE, 400, 40) * (-np.log1p(-SHARES)) ** (1 / 3), 20)


def prior(y=COUNTS, exposure=EXPOSURE, **options):
    with pm.Model() as model:
        pbt.BART("f", X, y, exposure=exposure, **options)
    term = term_nodes(model)["f"].op.term
    return np.array([term.center, term.scale]).squeeze()


def test_the_center_is_the_total_count_over_the_total_exposure():
    rate = COUNTS.sum() / EXPOSURE.sum()
    assert np.mean(COUNTS / EXPOSURE) > 10 * rate
    assert_allclose(prior(), [np.log(rate), 1 / np.sqrt(1 + COUNTS.mean())])
    assert_allclose(prior(exposure=365 * EXPOSURE, link="log"), prior() - [np.log(365), 0])
    assert_allclose(prior(exposure=2)[0], np.log(COUNTS.mean() / 2))
    assert_allclose(prior(k=4, center=1), [1, prior()[1] / 2])


def test_large_counts_set_the_scale_themselves():
    counts = np.where(SAFE, 100, 900)
    assert_allclose(prior(counts, 1.0), [np.log(500), np.log(500.5 / 100.5) / 2])


def test_masked_rows_rows_without_exposure_and_several_outputs():
    expected = np.log(COUNTS[SAFE].sum() / EXPOSURE[SAFE].sum())
    assert_allclose(
        prior(np.ma.array(COUNTS, mask=~SAFE), np.where(SAFE, EXPOSURE, np.nan))[0], expected
    )
    assert_allclose(prior(COUNTS * SAFE, EXPOSURE * SAFE)[0], expected)
    both = prior([COUNTS, 2 * COUNTS], shape=(2, N))
    assert_allclose(both[0], prior()[0] + np.log([1, 2]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure": np.log(EXPOSURE)}, "not negative. Do not pass its logarithm"),
        ({"exposure": EXPOSURE * SAFE}, "whose count is not"),
        ({"exposure": EXPOSURE[1:]}, r"`exposure` has shape \(399,\)"),
        ({"exposure": np.ones(N, "m8[D]")}, "must hold numbers"),
        ({"link": "logit"}, "`link` cannot be 'logit'"),
        ({"y": -COUNTS}, "must hold the counts"),
        ({"y": 0 * COUNTS}, "all zero"),
        ({"y": None}, "needs the counts"),
    ],
)
def test_a_bad_exposure_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        prior(**options)


def poisson(f):
    pm.Poisson("y", EXPOSURE * exp(f), observed=COUNTS)


def weibull(f):
    pm.Censored("y", pm.Weibull.dist(3, exp(f)), None, 20, observed=TIME)


def by_potential(f):
    log_ratio = 3 * (np.log(TIME) - f)
    pm.Potential("y", (TIME < 20) * log_ratio - exp(log_ratio))


def tobit(f):
    pm.Censored("y", pm.Normal.dist(f, 0.5), -np.log(20), None, observed=-np.log(TIME))


def fit(likelihood, x, *y, **options):
    with pm.Model():
        likelihood(pbt.BART("f", x, *y, m=20, **options))
        return sample(40, tune=60, tree={"sweeps": 2}, **optimised()).posterior["f"]


@pytest.mark.slow
def test_ratios_as_the_response_get_a_warning_and_an_exposure_none():
    with pytest.warns(UserWarning, match="pass the counts as `Y`, with `exposure=`"):
        fit(poisson, X, COUNTS / EXPOSURE, link="log")
    expected = (np.exp(fit(poisson, X, COUNTS, exposure=EXPOSURE)) * EXPOSURE).sum("f_dim_0")
    assert abs(expected.mean() - COUNTS.sum()) < np.sqrt(COUNTS.sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("likelihood", "y", "link"),
    [(weibull, TIME, "log"), (by_potential, TIME, "log"), (tobit, -np.log(TIME), None)],
)
def test_a_prior_from_a_censored_response_gets_a_warning(likelihood, y, link):
    with pytest.warns(UserWarning, match="look censored.*Set `center` and `scale`"):
        fit(likelihood, SAFE, y, link=link)


@pytest.mark.once
def test_the_manuals_prior_for_censored_times_lets_a_group_be_safe():
    f = fit(lambda log_rate: weibull(-log_rate), SAFE, TIME < 20, exposure=TIME)
    assert (1 - np.exp(-((20 * np.exp(f[..., -1])) ** 3))).quantile(0.025) < 0.003


@pytest.mark.slow
def test_rows_at_the_edge_that_are_not_censored_get_no_warning():
    y = 5.0 * SAFE + RNG.normal(0, 0.1, N)
    f = fit(lambda f: pm.Normal("y", f, 0.1, observed=y), SAFE, y, k=4)
    assert abs(f[..., -1].mean() - 5) < 0.1
    counts = np.where(SAFE, 0, RNG.poisson(50, N))
    with pytest.warns(UserWarning, match="^The fit of 'f' is typically"):  # Zeros are not censored.
        fit(lambda f: pm.Poisson("y", exp(f), observed=counts), SAFE, counts, link="log")
