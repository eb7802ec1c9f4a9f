"""What a run has to do: its inputs, its triples, and which of them are done. Nothing here solves or writes."""
