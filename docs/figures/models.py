"""Constant flux, the paper's model and ours on one simulated exposure."""

import matplotlib.pyplot as plt

import astro_sutr as sutr
from astro_sutr.validation.scene import compare_models, draw_bias

scene = sutr.simulate.fiber_exposure(100, 2048, brightness=(30, 3000), seed=3)
images = compare_models(scene, sutr.ramp_process(scene.cube, scene.traces, dark=scene.dark))

figure, (stars, lines) = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
draw_bias(stars, images, scene, scene.sky_rate < 0.1 * scene.rate)
draw_bias(lines, images, scene, scene.sky_rate > 0.8 * scene.rate)
stars.set(title="Pixels of starlight")
lines.set(title="Pixels of sky lines", ylabel="")
lines.get_legend().remove()
plt.show()
