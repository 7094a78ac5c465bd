"""Updates of the additive part, under a chain's working likelihood."""
