"""Procedural bodies, garments and motion, for the demo and the tests. All are in metres, with Y up, facing +Z."""
