"""Tables as people save them: of a guider's frames, of fibers, and of wavelengths."""
