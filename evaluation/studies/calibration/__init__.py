"""A cell held against measurements: `bfc replay` and `bfc calibrate`."""
