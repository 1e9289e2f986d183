"""The noise-adaptive Rao-Blackwellised particle filter (Saha 2015).

Each noise is Gaussian given its *mixing variables*, which the particles carry. A noise that is not
plainly Gaussian is a `Source`. Sources, and all that belongs to them, are held in dictionaries
under the names "observation" and "transition". Start with `step.py`.
"""
