"""Energy terms with their analytic gradients, and the objective that sums them."""
