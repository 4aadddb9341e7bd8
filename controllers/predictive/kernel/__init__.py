"""`kernel-deepc`, and the guard of a hidden plating limit that it shares with the safety filter."""
