"""Chains as joblib jobs."""
