"""Pages and texts for people: the report of a run, the comparison of two, and their history."""
