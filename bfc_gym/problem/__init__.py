"""What is asked and how it is judged: signals, scenarios, the task, sensors and scoring."""
