"""What darks and flats say about a detector. Each measurement takes one ramp at a time."""
