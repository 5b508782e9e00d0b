"""What a solve runs on: budgets, compiled kernels, chains, workers and the checkpoint file."""
