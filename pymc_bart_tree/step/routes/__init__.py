"""The three ways in which a forest meets its likelihood, and the choice among them."""
