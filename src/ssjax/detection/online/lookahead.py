"""Scores that may use later rows, and are centred on what they describe."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ssjax.detection.arrays import Matrix
from ssjax.detection.model.shapes import ShapeLibrary
from ssjax.detection.online.shapes import ShapeSurprises
from ssjax.detection.scoring import ShapeTerm, two_sided_score


class ScoreTerms(NamedTuple):
    """What the score of some rows was made of, before anything was averaged over time."""

    inputs: Float[np.ndarray, "n terms p"]
    """As `Surprises.score_inputs` gives them."""
    shapes: ShapeSurprises


def contributions_with_lookahead(
    parts: list[ScoreTerms], libraries: list[ShapeLibrary], continuous: int
) -> Matrix:
    """Each channel's part of the score, for consecutive stretches of rows.

    So many of the channels are `continuous`.
    """
    inputs = np.concatenate([part.inputs for part in parts]).swapaxes(0, 1)
    shape = np.zeros(inputs.shape[1:])
    for index, library in enumerate(libraries):
        surprises = np.concatenate([part.shapes[index] for part in parts])
        shape[:, library.channel] = library.centred(surprises)
    return two_sided_score(
        inputs, ShapeTerm(surprise=shape, channels=len(libraries), among=continuous)
    )
