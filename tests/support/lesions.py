"""Events from a disc or cylinder of tissue with round lesions, seen through a map with gaps."""

import numpy as np

from rdsrebin import rebin

RADIUS, HALF_LENGTH, BODY = 64.0, 16.0, 48.0
PLACE = (20.0, -12.0, 2.0)
MAP = np.where((np.arange(48)[:, None] + np.arange(48)) % 8 == 0, 0.0, 0.8)


def events(count, seed, contrast=1.0, radius=7.0, volume=False):
    """About `count` events. A ball at `PLACE`, or a disc in one slice, has `contrast` times the tissue's activity."""
    rng = np.random.default_rng(seed)
    drawn = rng.poisson(1.82 * count * max(contrast, 1))
    x, y, z = rng.uniform(-1, 1, (3, drawn)) * np.array([[BODY], [BODY], [HALF_LENGTH]])
    lesion = (x - PLACE[0]) ** 2 + (y - PLACE[1]) ** 2 + volume * (z - PLACE[2]) ** 2 < radius**2
    kept = (np.hypot(x, y) < BODY) & (rng.random(drawn) * max(contrast, 1) < np.where(lesion, contrast, 1))
    x, y, z, theta = x[kept], y[kept], z[kept], rng.uniform(-0.5, 47.5, kept.sum()) * np.pi / 48
    s = x * np.cos(theta) + y * np.sin(theta)
    seen = rng.random(len(s)) < MAP[np.rint(theta / np.pi * 48).astype(int), ((s / RADIUS + 1) * 24).astype(int)]
    return {"theta": theta[seen], "s": s[seen]} | ({"z": z[seen]} if volume else {})


def fitted(columns, **options):
    volume = {"slices": 8, "z_range": (-HALF_LENGTH, HALF_LENGTH)} if "z" in columns else {}
    return rebin(columns, sensitivity=MAP, radius=RADIUS, fbp=True, threads=1, report=False, **volume, **options)


def reading(result, image=None, radius=4.5):
    """The mean within `radius` of `PLACE` over that of the tissue across from it, for each of any further axes."""
    image = result.image if image is None else image
    x, y, z = np.ix_(result.s - PLACE[0], result.s - PLACE[1], (result.z - PLACE[2]) * (len(result.z) > 1))
    return image[x**2 + y**2 + z**2 < radius**2].mean(0) / image[(x + 35) ** 2 + (y - 20) ** 2 + 0 * z < 20**2].mean(0)
