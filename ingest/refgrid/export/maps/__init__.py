"""Maps and plots as pictures."""
