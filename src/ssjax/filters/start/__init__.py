"""The robust start: the first rows of a diffuse start stay open to revision by later ones.

`augmented` carries what the rows say about an intervention at each recent row, `selection` chooses
the interventions that are real, `posterior` gives the state under that choice, and `step` joins
them. A method runs this beside its own recursion, and takes its belief when it has been misled.
"""
