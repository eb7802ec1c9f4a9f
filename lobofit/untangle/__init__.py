"""Finding triangles that cross, and moving the cloth near them until they do not."""
