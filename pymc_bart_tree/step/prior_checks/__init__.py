"""Warnings about a prior that does not fit its use. They are advice, and never stop a fit."""
