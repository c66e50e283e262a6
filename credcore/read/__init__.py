"""Users' files as typed rows and rejects. Detect the conventions of a whole file, then parse strictly."""
