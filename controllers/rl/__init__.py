"""The reinforcement-learning baseline. Policies run on NumPy; only `training` needs torch."""
