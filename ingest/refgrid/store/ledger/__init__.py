"""Each scene's own sums, and the fold that adds them to a layer's cells."""
