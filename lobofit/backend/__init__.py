"""Arrays, tensors, kernels and devices. Nothing here knows what cloth is."""
