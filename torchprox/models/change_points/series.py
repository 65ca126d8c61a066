"""A user's series, checked and laid out in time."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.inference.draws import Draws
from torchprox.models.change_points.timeline import read_timeline
from torchprox.models.common.tables import is_constant, read_table


class Series:
    """A series on an even grid of times if it has one, and otherwise at its own times.

    Args:
        timed: False to take the values as they come, one step apart, whatever their labels.

    Attributes:
        y: The user's series, earliest first.
        places: Where its times are on the grid.
        values: The series on the grid, with NaN in the gaps.
        seen: The positions in `values` that are not missing.
        steps: The time of each position, in steps of the grid, or in median gaps if there is none.
        is_linear: Whether the pieces are continuous lines, so that a change is a bend.
    """

    def __init__(self, y: Any, is_linear: bool, *, timed: bool = True) -> None:
        table = read_table("y", y, 1, missing=True)
        index, device, rows = table.index(0), table.values.device, np.arange(len(table.values))
        rows, places, steps = (rows, rows, rows) if index is None or not timed else read_timeline(index)
        if index is not None and (np.diff(rows) < 0).any():
            in_order = index[::-1] if (np.diff(rows) < 0).all() else index[rows]  # a slice keeps the frequency
            values = table.values[torch.as_tensor(rows, device=device)]
            table = dataclasses.replace(table, values=values, indexes=[in_order])
        self.y, self.is_linear, self.places = table, is_linear, torch.as_tensor(places, device=device)
        self.steps = torch.as_tensor(steps, dtype=torch.float64, device=device)
        self.values = table.values.new_full((len(steps),), math.nan)
        self.values[self.places] = table.values
        self.seen = self.values.isfinite().nonzero()[:, 0]
        if len(self.seen) < 3 + is_linear:
            raise ValueError(f"y needs at least {3 + is_linear} values that are not NaN, but has {len(self.seen)}")
        if is_constant(self.values):
            raise ValueError("y is constant, so it has no scale and no changes")

    def describe(self, draws: Draws) -> tuple[Draws, dict[str, Any]]:
        """The draws with the data and their labels."""
        labels = {name: [self.y.labels(0)] for name in ("level", "level_beta")}
        if (times := self.y.labels(0)) is not None:
            labels["y"] = [list(itertools.compress(times, self.y.values.isfinite().tolist()))]
        constants = {"constant/y": self.y.values.cpu(), "constant/steps": self.steps[self.places].cpu()}
        return draws | constants, {"axes": self.y.axes, "labels": labels, "name": self.y.title}

    def structure(self, knots: Tensor, dimension: Tensor) -> dict[str, Tensor]:
        """The level's support and dimension at the user's times, from those on the grid.

        A jump in a gap is dated by the time after it, and a bend by the nearest.
        """
        if len(self.places) == len(self.values):
            return {"support": knots, "dimension": dimension}
        places, pad = self.places.to(knots.device), torch.nn.functional.pad
        borders = (places[1:-2] + places[2:-1]) // 2 if self.is_linear else places[1:-1]
        ends = pad(pad(borders, (1, 0)), (0, 1), value=knots.shape[-1])
        support = pad(knots.cumsum(-1), (1, 0))[..., ends].diff() > 0
        return {"support": support, "dimension": dimension - knots.sum(-1) + support.sum(-1)}
