"""A Problem to a smaller one, with the way back."""
