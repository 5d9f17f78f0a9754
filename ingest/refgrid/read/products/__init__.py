"""Products as their producers ship them: one module for each mission."""
