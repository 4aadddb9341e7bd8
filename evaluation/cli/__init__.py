"""One module for each `bfc` command. None imports anything heavy until its command runs."""
