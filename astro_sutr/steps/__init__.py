"""The public steps. Each checks its input, strips units, calls a solver, restores units and logs."""
