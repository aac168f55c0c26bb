"""Scanners with discrete crystals, and the sensitivity that follows from them."""
