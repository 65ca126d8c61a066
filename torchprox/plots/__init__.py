"""Figures. Each function returns a matplotlib `Figure`; save it with `savefig`, or show it in a notebook."""

from torchprox.plots.series import change_points

__all__ = ["change_points"]
