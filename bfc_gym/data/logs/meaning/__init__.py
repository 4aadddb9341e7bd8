"""From a table's cells to what they mean: units, time, the current's sign and SOC."""
