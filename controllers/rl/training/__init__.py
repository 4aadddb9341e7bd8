"""What `bfc train` runs. This package alone imports torch and stable-baselines3."""
