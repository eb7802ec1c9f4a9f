"""Fitting skin weights to cloth in many poses. It needs no torch."""
