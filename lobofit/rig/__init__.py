"""Skeletons: recognising their joints, mapping bones between two of them, skinning and posing."""
