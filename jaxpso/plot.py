"""Plots of results and sweeps."""

from jaxpso.analysis.animation import animate
from jaxpso.analysis.friedman import critical_difference
from jaxpso.analysis.maps import heatmap
from jaxpso.analysis.plot import box, convergence, ecdf, front

__all__ = ["animate", "box", "convergence", "critical_difference", "ecdf", "front", "heatmap"]
