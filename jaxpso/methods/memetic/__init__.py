"""The memetic method: `method` runs local descents from the points that `starts` draws."""

from jaxpso.methods.memetic.method import Memetic

__all__ = ["Memetic"]
