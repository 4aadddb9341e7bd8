"""The parts that controllers of several kinds share."""
