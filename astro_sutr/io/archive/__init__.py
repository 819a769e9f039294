"""The ASDF extension, and archives that are written whole and checked when read."""
