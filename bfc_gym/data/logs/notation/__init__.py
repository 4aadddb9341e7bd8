"""How logs write names, numbers and times, and what a user can say in place of a guess."""
