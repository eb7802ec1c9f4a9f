"""Fitting skin weights to cloth, so that linear blend skinning alone plays it well in many poses. It needs no torch."""
