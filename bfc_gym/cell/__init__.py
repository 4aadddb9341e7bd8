"""From a description of a cell to its discretised PyBaMM model."""
