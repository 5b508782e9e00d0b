"""Calls of any function on other cores or machines. It knows nothing of the rest of the package."""
