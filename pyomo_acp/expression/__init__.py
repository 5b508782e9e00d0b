"""The tape of a model's expressions: its operations, derivatives, intervals and machine code."""
