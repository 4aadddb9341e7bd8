"""The engines that step a cell model through time, and the plant built on them."""
