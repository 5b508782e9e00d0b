"""The mixed-integer linear relaxation of a problem: its columns, their envelopes, and the cuts that tighten them."""
