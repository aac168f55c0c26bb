"""Which back ends have a version of their own of each hot operation. `Backend.tuned` goes by this table alone."""

OPERATIONS: dict[str, tuple[str, ...]] = {
    "events.Counts": ("cpu",),
    "events.count": ("cuda",),
    "gridding.AxisMap": ("cpu", "cuda"),
    "gridding.deposit": ("cpu", "cuda"),
    "linear.linear_step": ("cpu",),
    "oblique.Slabs": ("cpu", "cuda"),
    "projection.Projector": ("cpu", "cuda"),
    "spline_fit.distance": ("cpu", "cuda"),
    "spline_fit.iteration": ("cpu", "cuda"),
    "spline_fit.proximal": ("cpu", "cuda"),
    "spline_fit.squared_error": ("cpu", "cuda"),
    "variation.ascend": ("cpu", "cuda"),
    "variation.descend": ("cpu", "cuda"),
}
"""For "module.member" of `array/`, the folders that hold the same name. Other back ends run the array code."""
