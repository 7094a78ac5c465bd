"""Generated models against weighted prior draws. `MODEL_SEEDS=0:300` asks for other seeds."""

import os

import pytest

from tests.posteriors.grammar import generate
from tests.posteriors.weighting import check

SEEDS = range(*map(int, os.environ.get("MODEL_SEEDS", "0:6").split(":")))


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS, ids=lambda seed: f"{seed}: {generate(seed)[0]}")
def test_the_posterior_matches_weighted_prior_draws(seed, default_backend):
    check(generate(seed)[1])
