"""What every layer uses: defaults, digests and users' text."""
