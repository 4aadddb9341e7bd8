"""The numerics: two engines that step a cell model through time."""
