"""Rigging a standing biped that is only a mesh. `estimate.estimate_rig` calls the steps, which have a file each."""
