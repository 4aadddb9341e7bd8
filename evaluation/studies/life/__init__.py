"""`bfc life`: what each controller does to a cell's life."""
