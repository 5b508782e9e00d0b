"""The search methods. Each is a pair of ask and tell kernels over plain arrays."""
