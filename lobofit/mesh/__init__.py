"""Triangle meshes: connectivity, discrete operators, repair and coarsening."""
