"""What is learned from the lab: how a population of cells responds, warms and ages."""
