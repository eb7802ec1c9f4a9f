"""A batch on its device: one garment on B bodies. A row is one of those B, and is in its own body's standard space.

Shapes use V and C for a layer's fine and coarse vertices, W and G for the welded outfit's vertices and faces, N for
the user's own vertices, and R for the roles of a skeleton. "B or 1" means that the rows may share one value.
"""
