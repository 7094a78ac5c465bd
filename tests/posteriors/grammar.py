"""Compose a small model from a seed: a forest, up to four operations on it, and a likelihood.

An operation is written once for both sides. It takes the tensor `x` so far, `xp` for
pytensor.tensor or NumPy, and any of the `UNKNOWNS`. Rows are on the last axis. Nothing here is
even in the forest or multiplies it by an unknown sign, since that would make separate modes.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from tests.posteriors.data import BINARY, COUNTS, COVARIANCE, GROUP, INDEX, POSITIVE, T, Y
from tests.posteriors.weighting import CELL, Case


def largest(x, xp):
    """PyTensor's gradient of `max` counts every tied element, which would stall NUTS."""
    return xp.take_along_axis(x, xp.argmax(x, axis=-1, keepdims=True), axis=-1)


def sum_by_group(x, xp):
    return x @ np.eye(3)[GROUP] if xp is np else pt.inc_subtensor(pt.zeros(3)[GROUP], x)


SOURCES = {
    "f": lambda f: f,
    "f with k learned": lambda learned: learned,
    "f + t g": lambda f, g: f + T * g,
    "two outputs": lambda pair: pair[..., 0, :] - pair[..., 1, :] / 2,
    "a variable near f": lambda near_f: near_f[..., CELL],
}

OPERATIONS = {
    "offsets": {
        "+ a": lambda x, a: x + a,
        "+ 2 bounded": lambda x, bounded: x + 2 * bounded,
        "- positive": lambda x, positive: x - positive,
        "+ b t": lambda x, b: x + b * T,
        "+ b x": lambda x, b: x + b * CELL,
        "+ s z[group]": lambda x, s, z: x + (s * z)[..., GROUP],
        "+ zero sum[cell]": lambda x, zero_sum: x + zero_sum[..., CELL],
        "+ centred[group]": lambda x, around_a: x + around_a[..., GROUP],
        "+ coin t": lambda x, coin: x + coin * T,
    },
    "shared": {
        "+ s t": lambda x, s: x + s * T,
        "+ log s": lambda x, log_s: x + log_s,
        "+ (b below 2 s) t": lambda x, below_2s: x + below_2s * T,
        "+ (b within s)": lambda x, within_s: x + within_s,
        "+ (b below f) t / 2": lambda x, below_f: x + below_f * T / 2,
        "+ a gap t": lambda x, ordered: x + (ordered[..., 1:] - ordered[..., :1]) * (T - 0.5),
    },
    "scales": {
        "* c": lambda x, c: x * c,
        "/ s": lambda x, s: x / s,
        "* 2 share": lambda x, share: 2 * share * x,
        "* by row": lambda x: x * (0.5 + T),
        "negated": lambda x: -x,
    },
    "links": {
        "tanh": lambda x, xp: 1.5 * xp.tanh(x),
        "smooth hinge": lambda x, xp: xp.exp(xp.arcsinh(x)) - 1,
        "softplus": lambda x, xp: xp.logaddexp(0, 2 * x) / 2,
        "arcsinh": lambda x, xp: xp.arcsinh(2 * x),
        "softsign": lambda x: 2 * x / (1 + abs(x)),
    },
    "kinks": {
        "hinge": lambda x, xp: xp.maximum(x, 0),
        "capped": lambda x, xp, c: xp.minimum(x, c),
        "clipped": lambda x, xp: xp.clip(x, -0.5, 1),
        "leaky": lambda x, xp: xp.where(x > 0, x, x / 4),
        "dead zone": lambda x, xp: x - xp.clip(x, -0.4, 0.4),
        "with a jump": lambda x: x + 0.5 * (x > 0.3),
    },
    "indexing": {
        "repeated": lambda x: x[..., INDEX],
        "reversed": lambda x: x[..., ::-1],
        "by group": lambda x: x[..., 3 * GROUP],
        "masked": lambda x, xp: xp.where(T > 0, x, 0.2),
        "rotated": lambda x, xp: xp.concatenate([x[..., 2:], x[..., :2]], axis=-1),
    },
    "reductions": {
        "centred": lambda x: x - x.mean(axis=-1, keepdims=True),
        "its group's mean": lambda x, xp: sum_by_group(x, xp)[..., GROUP] / 3,
        "its mean": lambda x: x.mean(axis=-1, keepdims=True) * np.ones(9),
        "less its first": lambda x: x - x[..., :1],
        "less its maximum": lambda x, xp: 1 + x - largest(x, xp),
        "running mean": lambda x: x.cumsum(axis=-1) / np.arange(1, 10),
        "smoothed": lambda x: x @ (COVARIANCE / 2.5),
    },
}


def gauss(x, sd):
    return stats.norm.logpdf(Y, x, sd)


# fmt: off
LIKELIHOODS = {
    "normal": (lambda x: pm.Normal("y", x, 0.7, observed=Y), lambda x: gauss(x, 0.7)),
    "normal with s": (lambda x, s: pm.Normal("y", x, s, observed=Y), lambda x, s: gauss(x, s)),
    "normal with a precision": (
        lambda x, s: pm.Normal("y", x, tau=s * (1 + T), observed=Y),
        lambda x, s: gauss(x, (s * (1 + T)) ** -0.5)),
    "normal with log s": (
        lambda x, log_s: pm.Normal("y", x, pt.exp(log_s), observed=Y),
        lambda x, log_s: gauss(x, np.exp(log_s))),
    "normal with a forest for its sd": (
        lambda x, g: pm.Normal("y", x, pt.exp(g / 3), observed=Y),
        lambda x, g: gauss(x, np.exp(g / 3))),
    "a weighted potential": (
        lambda x, s: pm.Potential("y", (0.5 + T / 2) * pm.logp(pm.Normal.dist(x, s), Y)),
        lambda x, s: (0.5 + T / 2) * gauss(x, s)),
    "correlated normal": (
        lambda x: pm.MvNormal("y", x, 2 * COVARIANCE, observed=Y),
        lambda x: stats.multivariate_normal(Y, 2 * COVARIANCE).logpdf(x)),
    "censored normal": (
        lambda x: pm.Censored("y", pm.Normal.dist(x, 1), 0, None, observed=np.maximum(Y, 0)),
        lambda x: np.where(Y > 0, gauss(x, 1), special.log_ndtr(-x))),
    "student": (
        lambda x, s: pm.StudentT("y", 3, mu=x, sigma=s, observed=Y),
        lambda x, s: stats.t.logpdf(Y, 3, x, s)),
    "laplace": (
        lambda x: pm.Laplace("y", x, 0.7, observed=Y), lambda x: stats.laplace.logpdf(Y, x, 0.7)),
    "poisson": (
        lambda x, c: pm.Poisson("y", 2 * c * pt.exp(x), observed=COUNTS),
        lambda x, c: stats.poisson.logpmf(COUNTS, 2 * c * np.exp(x))),
    "gamma": (
        lambda x: pm.Gamma("y", 2, 2 / pt.exp(x), observed=POSITIVE),
        lambda x: stats.gamma.logpdf(POSITIVE, 2, scale=np.exp(x) / 2)),
    "logit": (
        lambda x: pm.Bernoulli("y", logit_p=2 * x, observed=BINARY),
        lambda x: special.log_expit((4 * BINARY - 2) * x)),
    "probit": (
        lambda x: pm.Bernoulli("y", pm.math.invprobit(x), observed=BINARY),
        lambda x: special.log_ndtr((2 * BINARY - 1) * x)),
}
# fmt: on


def generate(seed):
    """A description of a model, and its case."""
    rng = np.random.default_rng(seed)

    def pick(options, p=None):
        name = str(rng.choice(list(options), p=p))
        return name, options[name]

    steps = [pick(SOURCES, [0.6, 0.1, 0.1, 0.1, 0.1])]
    steps += [pick(pick(OPERATIONS)[1]) for _ in range(rng.integers(1, 5))]
    family, (declare, loglik) = pick(LIKELIHOODS)
    m = int(rng.choice([1, 3, 10, 50]))

    def ending_in(likelihood, xp):
        def model(unknowns):
            x = None
            for _, step in steps:
                x = unknowns.call(step, x=x, xp=xp)
            return unknowns.call(likelihood, x=x)

        return model

    description = ", ".join([f"{m} trees", *(name for name, _ in steps), family])
    return description, Case(ending_in(declare, pt), ending_in(loglik, np), m=m)
