"""The kinds of problem: algebraic, simulated and black box. A solve chooses one, and nothing asks again."""
