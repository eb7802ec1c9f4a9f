"""Cloth dynamics on the coarse mesh, by position-based dynamics with small substeps."""
