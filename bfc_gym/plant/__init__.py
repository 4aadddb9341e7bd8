"""True cells under a scenario's conditions."""
