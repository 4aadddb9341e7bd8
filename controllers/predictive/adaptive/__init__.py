"""Adaptive DeePC, and the guard that it shares with the safety filter."""
