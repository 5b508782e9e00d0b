"""Plain data: a problem and its structure, the points that are found for it, and a solve's outcome."""
