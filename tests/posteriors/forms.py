"""Model forms that lie just beside each shortcut's assumptions, in PyMC and in NumPy."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.math import exp, invprobit
from pytensor.compile.ops import wrap_py
from pytensor.gradient import disconnected_grad, grad_scale
from scipy import special, stats

from tests.posteriors.data import BINARY, COUNTS, COVARIANCE, GROUP, INDEX, T, Y
from tests.posteriors.weighting import CELL, Case, centred


def normal(mean, sd=0.7, y=Y):
    pm.Normal("y", mean, sd, observed=y)


def gauss(mean, sd=0.7, y=Y):
    return stats.norm.logpdf(y, mean, sd)


def potential(value):
    pm.Potential("p", value)


def bernoulli(p, y=BINARY):
    pm.Bernoulli("y", p, observed=y)


def coins(p, y=BINARY):
    return stats.bernoulli.logpmf(y, p)


def only_if(condition):
    return np.where(condition, 0.0, -np.inf)


def with_total(*terms):
    return sum(np.reshape(term, (len(term), -1)).sum(axis=1) for term in terms)


def by_group(values, group=GROUP):
    return pt.inc_subtensor(pt.zeros(3)[group], values)


def named(values):
    pm.modelcontext(None).add_coord("row", range(9))
    return pmd.as_xtensor(values, dims=("row",))


def scanned(f):
    return pytensor.scan(lambda x, last: x + last / 2, f, 0 * f[0], return_updates=False)


@wrap_py([pt.dvector], [pt.dscalar])
def black_box(f):
    return np.array(-np.abs(Y - f).sum() - abs(f[0] - f[8]))


# fmt: off
SIGMA = {
    "plain": Case(lambda f, s: normal(f, s), lambda f, s: gauss(f, s), "conjugate"),
    "bounds a coefficient": Case(
        lambda f, s, below_2s: normal(f + below_2s * T, s),
        lambda f, s, below_2s: gauss(f + below_2s * T, s), "conjugate"),
    "scales a prior": Case(
        lambda f, s, within_s: normal(f + within_s * T, s),
        lambda f, s, within_s: gauss(f + within_s * T, s)),
    "in the mean": Case(lambda f, s: normal(f + s * T, s), lambda f, s: gauss(f + s * T, s)),
    "scales the forest": Case(lambda f, s: normal(s * f, s), lambda f, s: gauss(s * f, s)),
    "with a floor": Case(
        lambda f, s: normal(f, pt.sqrt(s**2 + T / 4)),
        lambda f, s: gauss(f, np.sqrt(s**2 + T / 4))),
    "to a power by row": Case(
        lambda f, s: normal(f, s ** (1 + T)), lambda f, s: gauss(f, s ** (1 + T))),
    "as a precision": Case(
        lambda f, s: pm.Normal("y", f, tau=s * (1 + T), observed=Y),
        lambda f, s: gauss(f, (s * (1 + T)) ** -0.5)),
    "from a log": Case(
        lambda f, log_s: normal(f + log_s * T, exp(log_s)),
        lambda f, log_s: gauss(f + log_s * T, np.exp(log_s))),
    "on repeated rows": Case(
        lambda f, s: normal(f[INDEX], s), lambda f, s: gauss(f[:, INDEX], s), "conjugate"),
    "on some rows": Case(
        lambda f, s: normal(f[:5], s, Y[:5]), lambda f, s: gauss(f[:, :5], s, Y[:5])),
    "in a weighted potential": Case(
        lambda f, s: potential((0.5 + T) * pm.logp(pm.Normal.dist(f, s), Y)),
        lambda f, s: (0.5 + T) * gauss(f, s), "conjugate"),
    "with a linear term": Case(
        lambda f, s: (normal(f[:6], s, Y[:6]), potential(0.1 * f[8] / s**2 - 0.1 / s**4)),
        lambda f, s: with_total(gauss(f[:, :6], s, Y[:6]), 0.1 * f[:, 8:] / s**2 - 0.1 / s**4)),
    "in one of two likelihoods": Case(
        lambda f, s: (normal(f, s), pm.Normal("w", f, 1.5, observed=T)),
        lambda f, s: gauss(f, s) + gauss(f, 1.5, T), "conjugate"),
    "shared by two forests": Case(
        lambda f, g, s: normal(f + T * g, s), lambda f, g, s: gauss(f + T * g, s), "conjugate"),
}

CONJUGATE = {
    "curvature of either sign": Case(
        lambda f, bounded: potential((0.1 * bounded - 0.09) * f**2),
        lambda f, bounded: (0.1 * bounded - 0.09) * f**2),
    "convex": Case(lambda f: potential(0.015 * f**2), lambda f: 0.015 * f**2, "general"),
    "terms summed by group": Case(
        lambda f, s: potential(by_group(pm.logp(pm.Normal.dist(f, s), Y))),
        lambda f, s: gauss(f, s), "conjugate"),
    "the fit summed by group": Case(
        lambda f: normal(by_group(f), 1.5, Y[:3]),
        lambda f: gauss(f @ np.eye(3)[GROUP], 1.5, Y[:3]), "general"),
    "summed in groups that it chooses": Case(
        lambda f: potential(by_group(-((f - Y) ** 2) / 2, 1 * (f > 0))[0]),
        lambda f: -((f - Y) ** 2) / 2 * (f <= 0), "general"),
    "one row added to another": Case(
        lambda f: normal(pt.inc_subtensor(f[[0]], f[8])),
        lambda f: gauss(f + f[:, 8:] * (np.arange(9) == 0)), "general"),
    "linear": Case(lambda f: potential(0.2 * Y * f), lambda f: 0.2 * Y * f, "conjugate"),
    "switched by a coin": Case(
        lambda f, coin: normal(pt.where(coin, f, 0.5), 1.2),
        lambda f, coin: gauss(np.where(coin, f, 0.5), 1.2), "conjugate"),
    "a slice that starts empty": Case(
        lambda f, count: potential(-((f - Y)[: 3 * count] ** 2).sum() / 8),
        lambda f, count: -((f - Y) ** 2) * (np.arange(9) < 3 * count) / 8, "general"),
    "a range that starts empty": Case(
        lambda f, count: potential(-((f[:, None] * pt.arange(count)) ** 2).sum() / 40),
        lambda f, count: -(f**2) * np.array([0, 0, 1, 5])[count] / 40, "general"),
    "an index that is sampled": Case(
        lambda f, count: normal(f[2 * count % 9], y=1.0),
        lambda f, count: gauss(np.take_along_axis(f, 2 * count, 1), y=1.0), "general"),
    "the size of a selection": Case(
        lambda f: potential(0.3 * f[f > 0].size), lambda f: 0.3 * (f > 0), "general"),
    "the sum of a selection": Case(
        lambda f: potential(-f[f > 0].sum() / 2), lambda f: -np.maximum(f, 0) / 2, "general"),
    "no gradient flows": Case(lambda f: normal(disconnected_grad(f)), lambda f: gauss(f)),
    "a false gradient": Case(lambda f: normal(grad_scale(f, 3)), lambda f: gauss(f)),
    "rounded": Case(lambda f: normal(f.astype("int64")), lambda f: gauss(np.trunc(f)), "general"),
    "a check inside": Case(
        lambda f: potential(check_parameters(-((Y - f) ** 2), f < 0.8).sum() / 2),
        lambda f: -((Y - f) ** 2) / 2 + only_if(f < 0.8), "general"),
    "a masked NaN": Case(
        lambda f: potential(pt.where(T > 0, -((np.where(T, Y, np.nan) - f) ** 2), 0)),
        lambda f: -T * (Y - f) ** 2),
    "in a prior": Case(
        lambda near_f: normal(near_f[CELL]), lambda near_f: gauss(near_f[:, CELL]), "conjugate"),
    "in a transform": Case(
        lambda below_f: normal(below_f, 1.5), lambda below_f: gauss(below_f, 1.5)),
    "named dims": Case(
        lambda f, s: pmd.Normal("y", named(f), pmd.as_xtensor(s), observed=named(Y)),
        lambda f, s: gauss(f, s), "conjugate"),
    "learned k": Case(
        lambda learned, a: normal(a + learned), lambda learned, a: gauss(a + learned), "conjugate"),
}

PROBIT = {
    "with a coefficient": Case(
        lambda f, b: bernoulli(invprobit(f + b * T)),
        lambda f, b: coins(special.ndtr(f + b * T)), "probit"),
    "scaled": Case(
        lambda f, s: bernoulli(1 - invprobit(f / s)),
        lambda f, s: coins(special.ndtr(-f / s)), "probit"),
    "as a potential": Case(
        lambda f: potential(pt.where(T > 0, pt.log(invprobit(Y * f)), 0)),
        lambda f: T * special.log_ndtr(Y * f), "probit"),
    "with guessing": Case(
        lambda f, share: bernoulli(share + (1 - share) * invprobit(f)),
        lambda f, share: coins(share + (1 - share) * special.ndtr(f)), "general"),
    "tempered": Case(
        lambda f: potential(0.5 * pm.logp(pm.Bernoulli.dist(invprobit(f)), BINARY)),
        lambda f: 0.5 * coins(special.ndtr(f)), "general"),
    "on repeated rows": Case(
        lambda f: bernoulli(invprobit(f)[INDEX]),
        lambda f: coins(special.ndtr(f[:, INDEX])), "general"),
    "with a check": Case(
        lambda f: potential(check_parameters(pt.log(p := invprobit(f)), p <= 0.9)),
        lambda f: special.log_ndtr(f) + only_if(special.ndtr(f) <= 0.9), "general"),
}

FLAT_TAILS = {
    "hinge": Case(
        lambda f: normal(pt.maximum(f, 0), 0.5, abs(Y)),
        lambda f: gauss(np.maximum(f, 0), 0.5, abs(Y)), m=50),
    "clipped": Case(
        lambda f: normal(pt.clip(f, -0.5, 0.8), 0.5), lambda f: gauss(np.clip(f, -0.5, 0.8), 0.5),
        m=200),
    "saturating": Case(
        lambda f: normal(pt.tanh(2 * f), 0.5), lambda f: gauss(np.tanh(2 * f), 0.5), m=50),
    "cauchy": Case(
        lambda f: pm.Cauchy("y", f, 0.3, observed=2 * Y),
        lambda f: stats.cauchy.logpdf(2 * Y, f, 0.3), m=20),
    "outliers": Case(
        lambda f: pm.NormalMixture("y", [0.7, 0.3], pt.stack([f, 0 * f], 1), [0.4, 2], observed=Y),
        lambda f: np.logaddexp(np.log(0.7) + gauss(f, 0.4), np.log(0.3) + gauss(0, 2)), m=20),
    "censored": Case(
        lambda f, s: pm.Censored("y", pm.Normal.dist(f, s), 0.2, None, observed=np.maximum(Y, 0.2)),
        lambda f, s: np.where(Y > 0.2, gauss(f, s), special.log_ndtr((0.2 - f) / s))),
    "zero-inflated": Case(
        lambda f: pm.ZeroInflatedPoisson("y", 0.6, exp(f), observed=COUNTS * (CELL > 0)),
        lambda f: np.log(
            0.4 * (CELL == 0) + 0.6 * stats.poisson.pmf(COUNTS * (CELL > 0), np.exp(f)))),
    "a step": Case(lambda f: normal(1.0 * (f > 0.3)), lambda f: gauss(f > 0.3)),
    "bounded errors": Case(
        lambda f: pm.Uniform("y", f - 1.7, f + 1.7, observed=Y),
        lambda f: only_if(abs(Y - f) < 1.7)),
}

COUPLED = {
    "the mean alone": Case(
        lambda f: normal(f.mean(), 0.02, 0.4), lambda f: gauss(f.mean(1), 0.02, 0.4), m=1),
    "a kinked mean": Case(
        lambda f: pm.Laplace("y", f.mean(), 0.02, observed=0.4),
        lambda f: -abs(f.mean(1) - 0.4) / 0.02, m=20),
    "one contrast": Case(
        lambda f: normal(f[8] - f[0], 0.02, 0.9), lambda f: gauss(f[:, 8] - f[:, 0], 0.02, 0.9)),
    "centred, with an intercept": Case(
        lambda f, a, s: normal(a + f - f.mean(), s), lambda f, a, s: gauss(a + centred(f), s)),
    "a total count": Case(
        lambda f: pm.Poisson("y", exp(f).sum(), observed=25),
        lambda f: stats.poisson.logpmf(25, np.exp(f).sum(1))),
    "shares": Case(
        lambda f: pm.Multinomial("y", 18, pt.special.softmax(f, axis=0), observed=COUNTS),
        lambda f: COUNTS * special.log_softmax(f, axis=1)),
    "correlated errors": Case(
        lambda f: pm.MvNormal("y", f, COVARIANCE, observed=Y),
        lambda f: stats.multivariate_normal(Y, COVARIANCE).logpdf(f), "general"),
    "increasing": Case(
        lambda f: (normal(f, 1.5), potential(pt.where(pt.diff(f) >= 0, 0, -np.inf))),
        lambda f: with_total(gauss(f, 1.5), only_if(np.diff(f) >= 0)), m=2),
    "ties rewarded": Case(
        lambda f: potential(1.5 * pt.eq(f[0], f[3])), lambda f: 1.5 * (f[:, 0] == f[:, 3]), m=3),
    "the maximum": Case(lambda f: normal(f.max(), 0.3, 1.0), lambda f: gauss(f.max(1), 0.3, 1.0)),
    "a scan": Case(
        lambda f: normal(scanned(f), 1.5),
        lambda f: gauss(f @ np.triu(0.5 ** np.subtract.outer(range(9), range(9)).T), 1.5)),
    "a black box": Case(
        lambda f: potential(black_box(f)),
        lambda f: with_total(-abs(Y - f), -abs(f[:, 0] - f[:, 8]))),
}

JOINT_MOVES = {
    "bounded intercept": Case(
        lambda f, bounded: normal(bounded + f, 0.4), lambda f, bounded: gauss(bounded + f, 0.4)),
    "positive intercept": Case(
        lambda f, positive: normal(f - 2 * positive, 0.4),
        lambda f, positive: gauss(f - 2 * positive, 0.4)),
    "scaled by another": Case(
        lambda f, a, c: normal(a * c + f / c), lambda f, a, c: gauss(a * c + f / c)),
    "outside a link": Case(
        lambda f, bounded: normal(pt.arcsinh(2 * f) + bounded, 0.5),
        lambda f, bounded: gauss(np.arcsinh(2 * f) + bounded, 0.5), m=50),
    "bounded rate": Case(
        lambda f, share: pm.Poisson("y", 4 * share * exp(f), observed=COUNTS),
        lambda f, share: stats.poisson.logpmf(COUNTS, 4 * share * np.exp(f))),
    "noise level": Case(
        lambda f, s: normal(0, s * exp(f / 2)), lambda f, s: gauss(0, s * np.exp(f / 2))),
    "a covariate that is in X": Case(
        lambda f, b: normal(f + b * CELL, 0.4), lambda f, b: gauss(f + b * CELL, 0.4)),
    "a covariate within rows": Case(
        lambda f, b: normal(f[INDEX] + b * T), lambda f, b: gauss(f[:, INDEX] + b * T)),
    "non-centred groups": Case(
        lambda f, s, z: normal(f + (s * z)[GROUP]), lambda f, s, z: gauss(f + (s * z)[:, GROUP])),
    "centred groups": Case(
        lambda f, around_a: normal(f + around_a[GROUP]),
        lambda f, around_a: gauss(f + around_a[:, GROUP])),
    "zero-sum groups in X": Case(
        lambda f, zero_sum: normal(f + zero_sum[CELL]),
        lambda f, zero_sum: gauss(f + zero_sum[:, CELL])),
    "cutpoints": Case(
        lambda f, ordered: pm.OrderedLogistic("y", f, ordered, observed=COUNTS // 2),
        lambda f, ordered: np.log(np.diff(
            special.expit(ordered[:, None] - f[..., None]), prepend=0, append=1
        )[:, range(9), COUNTS // 2])),
    "two forests": Case(
        lambda f, g: pm.StudentT("y", 4, mu=f - 2 * g, sigma=0.7, observed=Y),
        lambda f, g: stats.t.logpdf(Y, 4, f - 2 * g, 0.7)),
    "a softmax of two outputs": Case(
        lambda pair, a: bernoulli(pt.special.softmax(pair + a * pt.arange(2)[:, None], axis=0)[1]),
        lambda pair, a: coins(special.expit(pair[:, 1] - pair[:, 0] + a))),
    "mean and log sd": Case(
        lambda pair: normal(pair[0], exp(pair[1] / 2)),
        lambda pair: gauss(pair[:, 0], np.exp(pair[:, 1] / 2)), "conjugate, general"),
}

# The groups are the cells of X, so every tree may trade with their effects.
OWN_COLUMNS = {
    "non-centred, under a logit": Case(
        lambda f, s, z: pm.Bernoulli("y", logit_p=f + (s * z)[CELL], observed=BINARY),
        lambda f, s, z: coins(special.expit(f + (s * z)[:, CELL]))),
    "centred on a mean": Case(
        lambda f, around_a, s: normal(f + around_a[CELL], s),
        lambda f, around_a, s: gauss(f + around_a[:, CELL], s)),
    "summing to zero, under a probit": Case(
        lambda f, zero_sum: bernoulli(invprobit(2 * zero_sum[CELL] - f)),
        lambda f, zero_sum: coins(special.ndtr(2 * zero_sum[:, CELL] - f))),
    "heavy tails and an empty group": Case(
        lambda f, heavy: pm.Poisson("y", exp(f + heavy[CELL]), observed=COUNTS),
        lambda f, heavy: stats.poisson.logpmf(COUNTS, np.exp(f + heavy[:, CELL]))),
    "correlated slopes": Case(
        lambda f, s, two_z: normal(f + s * two_z[0, CELL] + two_z.mean(0)[CELL] * T),
        lambda f, s, two_z: gauss(f + s * two_z[:, 0, CELL] + two_z.mean(1)[:, CELL] * T)),
    "clipped beyond the trial": Case(
        lambda f, z: normal(f + pt.clip(z, -0.7, 0.7)[CELL]),
        lambda f, z: gauss(f + np.clip(z, -0.7, 0.7)[:, CELL])),
    "also in a second likelihood": Case(
        lambda f, z: (normal(f + z[CELL]), pm.Laplace("w", z[0] * z[1], 1, observed=0.5)),
        lambda f, z: with_total(gauss(f + z[:, CELL]), -abs(z[:, 0] * z[:, 1] - 0.5))),
    "with a learned k": Case(
        lambda learned, z: normal(learned + z[CELL]),
        lambda learned, z: gauss(learned + z[:, CELL])),
    "soft trees": Case(
        lambda soft, z: normal(soft + z[CELL]), lambda soft, z: gauss(soft + z[:, CELL])),
    "beside two forests": Case(
        lambda f, g, z: normal(f + g + z[CELL]), lambda f, g, z: gauss(f + g + z[:, CELL])),
}

# No tree may trade with these effects.
NEARLY_OWN_COLUMNS = {
    "one row in another group": Case(
        lambda f, z: normal(f + z[np.roll(CELL, 1)]),
        lambda f, z: gauss(f + z[:, np.roll(CELL, 1)])),
    "also in the noise": Case(
        lambda f, z: normal(f + z[CELL], exp(z[CELL] / 3)),
        lambda f, z: gauss(f + z[:, CELL], np.exp(z[:, CELL] / 3))),
    "bounded effects": Case(
        lambda f, limited: normal(f + limited[CELL]),
        lambda f, limited: gauss(f + limited[:, CELL])),
}

SOFT = {
    "sigma, a level and a covariate in X": Case(
        lambda soft, s, a, b: normal(soft + a + b * CELL, s),
        lambda soft, s, a, b: gauss(soft + a + b * CELL, s), "conjugate"),
    "only the mean": Case(
        lambda soft: pm.Normal("y", soft.mean(), 0.1, observed=0.4),
        lambda soft: stats.norm.logpdf(0.4, soft.mean(axis=1), 0.1), "general"),
    "beside a hard forest, through a hinge": Case(
        lambda soft, f: normal(pt.maximum(soft, 0) + f / 2),
        lambda soft, f: gauss(np.maximum(soft, 0) + f / 2), "general"),
}
ADDITIVE = {
    "with sigma, an intercept and a slope": Case(
        lambda additive, s, a, b: normal(additive + a + b * T, s),
        lambda additive, s, a, b: gauss(additive + a + b * T, s), "conjugate"),
    "probit": Case(
        lambda additive: bernoulli(invprobit(additive)),
        lambda additive: coins(special.ndtr(additive)), "probit"),
    "counts, with effects of its own column": Case(
        lambda additive, z: pm.Poisson("y", exp(additive + z[CELL] / 2), observed=COUNTS),
        lambda additive, z: stats.poisson.logpmf(COUNTS, np.exp(additive + z[:, CELL] / 2)),
        "general"),
    "effects that sum to zero": Case(
        lambda additive, zero_sum: normal(additive + zero_sum[CELL]),
        lambda additive, zero_sum: gauss(additive + zero_sum[:, CELL]), "conjugate"),
    "a hinge": Case(
        lambda additive: normal(pt.maximum(additive, 0)),
        lambda additive: gauss(np.maximum(additive, 0)), "general"),
    "coupled rows": Case(
        lambda additive: normal(additive - additive.mean()),
        lambda additive: gauss(centred(additive)), "general"),
    "beside another forest": Case(
        lambda additive, f: normal(additive + f), lambda additive, f: gauss(additive + f),
        "conjugate"),
}
# fmt: on

GROUPS = {
    "sigma": SIGMA,
    "conjugate": CONJUGATE,
    "probit": PROBIT,
    "flat tails": FLAT_TAILS,
    "coupled": COUPLED,
    "joint moves": JOINT_MOVES,
    "own columns": OWN_COLUMNS,
    "nearly own columns": NEARLY_OWN_COLUMNS,
    "soft": SOFT,
    "additive": ADDITIVE,
}
CASES = {f"{group}: {name}": case for group, own in GROUPS.items() for name, case in own.items()}
