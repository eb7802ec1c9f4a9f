"""Geometric queries: closest points, signed distances, ray casts and triangle intersections."""
