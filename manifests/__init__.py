"""The table of results: its schema, its store, and the comparison of two runs. Knows no geometry."""
