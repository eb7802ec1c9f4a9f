"""What a worker does with a task. Knows nothing of scheduling."""
