"""`protocol`: fixed tables, as industry has them, tuned in the lab to be safe across the population."""
