"""Runs as training data: exporting them, and reading either form with torch."""
