"""From PyBaMM's discretised model to the fast engine's program."""
