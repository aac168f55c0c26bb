"""Oblique LORs and time of flight: events in cells, pilot images from them, and events placed along z."""
