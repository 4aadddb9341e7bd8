"""What controllers learn from: datasets, the simulated lab, and cyclers' logs."""
