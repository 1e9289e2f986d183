"""Random draws, resampling and the moments of weighted particles."""
