"""The model of Wanjohi (2014), whose noises have unknown scales and tails, and its samplers.

The m = p + k *noises* of a row are those of the p channels and then the model's k shocks. Each
is `N(0, variance / weight)`. The variance is static and unknown. The *noise weight* is drawn anew
at every row, which makes the noise Student t; it has nothing to do with a particle's importance
weight. In shapes, `size` counts particles or chains, n the states, and d the degrees of freedom
that a noise may take.

Start at `method.py` for the filter, and at `sweep.py` for the Gibbs sampler.
"""
