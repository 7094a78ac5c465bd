"""The longest tests take turns in CI, so that each is run once in a few commits."""

TURNS = 24


def waiting(names, commit):
    """Return the tests that are left for other commits. Neighbours, being alike, are spread out."""
    turn = int(commit, 16) % TURNS
    return {name for place, name in enumerate(sorted(names)) if place % TURNS != turn}
