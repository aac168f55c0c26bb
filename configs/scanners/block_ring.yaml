# A ring of flat detector blocks. Lengths are in mm. Use it with --scanner.
name: small ring
blocks: 16            # evenly spaced round the axis, the first on +x
crystals: [8, 6]      # in one block: across, along the axis
pitch: [3.2, 3.2]     # from the centre of one crystal to the next
distance: 72          # from the axis to the plane of a block's crystal centres

# Optional:
axial_blocks: 2       # rings of blocks
axial_gap: 3.2        # extra room between them
fov_radius: 50        # default: three quarters of the distance
# rotation: 11.25     # degrees, anticlockwise
# max_ring_difference: 7
# dead_crystals: [17, 530]
# tof_fwhm: 380       # ps
# energy_window: [425, 650]   # keV
# energy_resolution: 12       # percent
