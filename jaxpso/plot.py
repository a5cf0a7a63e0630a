"""Plots of results and sweeps."""

from jaxpso.analysis.animation import animate
from jaxpso.analysis.plot import box, convergence, heatmap

__all__ = ["animate", "box", "convergence", "heatmap"]
