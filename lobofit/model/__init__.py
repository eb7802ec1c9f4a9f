"""The data types, independent of any file format: garments, avatars, meshes, motion, settings and results."""
