"""Arrays in, arrays out: small-matrix algebra, Gaussian updates, resampling and draws."""
