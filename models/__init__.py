"""Plain Pyomo models. Each file has ``build(**sizes)`` and also runs under ``pyomo solve``."""
