"""The longer tests take turns in CI, so that each is run once in a few commits."""

TURNS = {"full": 24, "once": 2}  # By marker.


def waiting(names, commit, turns):
    """Return the tests that are left for other commits. Neighbours, being alike, are spread out."""
    turn = int(commit, 16) % turns
    return {name for place, name in enumerate(sorted(names)) if place % turns != turn}
