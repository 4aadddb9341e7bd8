"""From trajectories to figures, and from figures to ranks."""
