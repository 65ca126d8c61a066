"""The state of one chain of the native sampler."""

from typing import NamedTuple

import numpy as np

from torchprox.inference.samplers.dual_averaging import Averaging


class State(NamedTuple):
    """Its point, and what warm-up has learned. `moves.chain_kernel.Tuning` describes the arrays from `precision` on.

    Attributes:
        cost: The recent mean of an iteration's nominal nanoseconds.
        reach: The recent mean number of steps that a trajectory takes to turn back.
        window: The means, then the sums of squares, of z and of its scaled gradient in this window of warm-up.
        times_on: How often each part was on in the window.
        recent: A few of the window's points.
        scale: The unit of each coordinate that is not in a part.
        coupled: The coordinates that move together instead, under the mass matrix `coupling`.
        anchors: A typical value of each of `Structure.logs`, or at first none.
        grids: Where the tables of `moves.nodes` have their points.
        batch: For each of their sites, how many moves are made before the model is asked.
    """

    z: np.ndarray
    step_size: float
    averaging: Averaging
    cost: float
    reach: float
    window_size: int
    window: np.ndarray
    times_on: np.ndarray
    recent: np.ndarray
    scale: np.ndarray
    coupled: np.ndarray
    coupling: np.ndarray
    anchors: np.ndarray
    grids: np.ndarray
    batch: np.ndarray
    precision: np.ndarray
    base_precision: np.ndarray
    width: np.ndarray
    tails: np.ndarray
    shear: np.ndarray
    references: np.ndarray
    offsets: np.ndarray
    strides: np.ndarray
