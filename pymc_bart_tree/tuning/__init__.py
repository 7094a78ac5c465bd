"""Reads what the updates saw, and returns their settings. It sets the speed, and never the target.

Nothing here changes after the tuning draws. Work is counted and never timed, so that one seed gives
one result.
"""
