"""The rest fit of one layer: initialisation, the coarse solve and the fine solve."""
