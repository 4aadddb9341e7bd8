"""Cycler logs: from a file as it was exported to a `Dataset`."""

from bfc_gym.data.logs.reader import read_log

__all__ = ["read_log"]
