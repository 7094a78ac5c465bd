"""Times to an event: a forest for the hazard, its likelihood, and its curves."""
