"""Kriging: from 300 soundings to maps of the mean, its deviation, and one plausible sea floor."""

import numpy as np
from matplotlib.figure import Figure

import srff_dask as srff


def depth(places):
    east, north = places.T
    return 40 + 8 * np.sin(east / 2) * np.cos(north / 3) + north


rng = np.random.default_rng(0)
soundings = rng.uniform(0, 20, (400, 2))
# No ship has been to one corner, and the maps should show the doubt there.
soundings = soundings[np.hypot(*soundings.T) > 10][:300]
measured = depth(soundings) + rng.normal(0, 0.3, len(soundings))
model = srff.fit_model(soundings, measured, 256, learn="scales", effort="quick")

grid = np.stack(np.meshgrid(*[np.linspace(0, 20, 80)] * 2), axis=-1).reshape(-1, 2)
mean, std = model.predict(grid, return_std=True)
maps = {"Mean": mean, "Deviation": std, "One sample": model.sample(grid, seed=0)[:, 0]}

figure = Figure((12, 3.6), layout="constrained")
for axes, (title, values) in zip(figure.subplots(1, 3), maps.items(), strict=True):
    figure.colorbar(axes.imshow(values.reshape(80, 80), origin="lower", extent=(0, 20, 0, 20)))
    axes.plot(*soundings.T, "k.", markersize=2)
    axes.set(title=f"{title}, m", xlabel="km east", ylabel="km north")
figure.savefig("kriging.png")
covered = np.mean(abs(mean - depth(grid)) < 2 * std)
print(f"wrote kriging.png; share of the floor within two deviations: {covered:.3f}")
