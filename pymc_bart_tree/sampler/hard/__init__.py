"""The sweep for hard trees. `sampler.soft` has files of the same names."""
