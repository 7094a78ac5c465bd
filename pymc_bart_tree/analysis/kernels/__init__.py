"""The compiled walks of finished forests that the analyses use."""
