"""A run's configuration: its schema, and reading it with every fault reported at once."""
