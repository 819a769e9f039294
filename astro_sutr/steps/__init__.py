"""The public steps: check the input, strip units, call a solver, restore units, and log."""
