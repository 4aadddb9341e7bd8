"""Whole investigations: the paper's experiments, and the work on a lab's own data."""
