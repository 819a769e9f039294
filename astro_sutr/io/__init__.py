"""Readers and writers. Importing `astro_sutr.io.formats` registers them with astropy.

Nothing is imported here, because asdf loads this package in every program that uses it.
"""
