"""Arrays in, arrays out: small-matrix algebra, Gaussian updates and sampling."""
