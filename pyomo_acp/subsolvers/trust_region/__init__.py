"""The derivative-free local solver for problems with black boxes."""
