"""pyomo.dae models to a simulation: find the equations in time, and what is state and what is control."""
