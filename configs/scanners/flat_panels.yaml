# Four flat panels round a square opening. Lengths are in mm. Use it with --scanner.
name: four panels
angles: [0, 90, 180, 270]   # where each panel lies, in degrees anticlockwise from +x; [0, 180] for two heads
crystals: [40, 8]           # in one panel: across, along the axis
pitch: 2                    # one number serves both directions
distance: 45                # from the axis to the plane of a panel's crystal centres

# Optional:
fov_radius: 32
# offset: 3                 # shifts each panel sideways, anticlockwise, into a pinwheel
