"""Interpreting the values of a table: units, timeline, the current's sign, the charge and the SOC."""
