"""The Rauch-Tung-Striebel smoother."""

import numpy as np

from ...engine.checks import Array
from ..algebra import divide
from ..rows import Track


def rauch_tung_striebel(track: Track, predicted_mean: Array, predicted_cov: Array, transitions: Array) -> None:
    """Smooth a track in place. Each row's prediction and transition matrix lead up to it from the row before."""
    gains = divide(track.cov[:-1] @ transitions[1:].mT, predicted_cov[1:])
    # Joseph's form adds covariances where the usual one subtracts them, which a wide prior would not survive.
    kept = np.eye(track.mean.shape[1]) - gains @ transitions[1:]
    own, noises = (
        kept @ track.cov[:-1] @ kept.mT,
        predicted_cov[1:] - transitions[1:] @ track.cov[:-1] @ transitions[1:].mT,
    )
    for row in range(len(gains) - 1, -1, -1):
        track.mean[row] += gains[row] @ (track.mean[row + 1] - predicted_mean[row + 1])
        track.cov[row] = own[row] + gains[row] @ (track.cov[row + 1] + noises[row]) @ gains[row].T
