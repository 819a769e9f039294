"""Algorithms on plain arrays, in electrons and seconds. Nothing here imports astropy."""
