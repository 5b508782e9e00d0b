"""From a Pyomo model and options to a verified answer, whichever front end asks for it."""
