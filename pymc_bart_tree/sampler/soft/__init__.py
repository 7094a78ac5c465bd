"""The sweep for soft trees. The tree moves and their prior are those of hard trees."""
