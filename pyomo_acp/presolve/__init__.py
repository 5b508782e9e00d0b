"""Steps from a problem to an easier one, each with its way back, and the bound tightening that they use."""
