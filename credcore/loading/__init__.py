"""Finding a project's sources, and bringing their rows into the warehouse or into memory."""
