"""`map`: a table of the current by SOC and temperature, as a battery management system holds it."""
