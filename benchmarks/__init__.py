"""Speed, memory and quality on real data. `docs/figures.md` has the results."""
