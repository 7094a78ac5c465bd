"""A trace in, labelled xarray out."""
