"""Fit a spectrum with two overlapping lines at every pixel of an image, and map the parameters."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxpso

SIDE, NOISE = 24, 0.05
CHANNELS = np.linspace(0, 10, 60)


def spectrum(p: dict[str, jax.Array]) -> jax.Array:
    def line(centre: jax.Array) -> jax.Array:
        return jnp.exp(-0.5 * ((CHANNELS - centre) / p["width"]) ** 2)

    # Placing the second line by its gap from the first keeps the two from trading places.
    return p["height"] * (line(p["centre"]) + p["ratio"] * line(p["centre"] + p["gap"]))


def residuals(p: dict[str, jax.Array], measured: jax.Array) -> jax.Array:
    return spectrum(p) - measured


# A rotating disc, which is brightest in the middle.
north, east = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j].reshape(2, -1)
radius = np.hypot(north, east)
truth = {
    "height": 0.7 + 2 * np.exp(-2 * radius**2),
    "centre": 4 + 2 * east / (0.3 + radius),
    "width": 0.4 + 0.2 * np.exp(-8 * radius**2),
    "ratio": 0.7 + 0.3 * np.cos(6 * radius),
    "gap": 1.8 + 0.4 * north,
}
cube = jax.vmap(spectrum)(truth) + np.random.default_rng(0).normal(0, NOISE, (SIDE**2, 60))

bounds = {"height": (0, 5), "centre": (0, 10), "width": (0.1, 2), "ratio": (0, 2), "gap": (0, 4)}
result = jaxpso.fit(residuals, bounds, args=(jaxpso.each(cube),))
print(f"{result.success.sum()} of {SIDE**2} pixels fitted")

figure, axes = plt.subplots(2, len(bounds), figsize=(13, 4.4), layout="constrained")
for (above, below), name in zip(axes.T, bounds, strict=True):
    for ax, values, title in ((above, result.x, name), (below, result.stderr, "standard error")):
        figure.colorbar(ax.imshow(values[name].reshape(SIDE, SIDE), origin="lower"), shrink=0.8)
        ax.set(title=title, xticks=[], yticks=[])
figure.savefig("fit_image.png")
print("Drew the maps in fit_image.png")
