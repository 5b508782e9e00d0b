"""Points to objective and rows."""
