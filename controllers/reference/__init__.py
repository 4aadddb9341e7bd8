"""The yardsticks, which see the true plant."""
