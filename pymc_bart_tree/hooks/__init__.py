"""Every reliance on PyMC's private parts. All of it reads PyMC, and none of it patches PyMC."""
