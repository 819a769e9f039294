"""Guide camera data: reading it, and turning it into a light curve."""
