"""Controllers made of plain feedback loops and schedules."""
