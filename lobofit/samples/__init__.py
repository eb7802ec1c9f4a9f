"""Bodies, garments and a walk, made from formulas, for the demo and the tests."""
