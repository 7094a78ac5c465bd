"""From users' tables to binned columns."""
