"""Files: samples, saved solutions and StochOptFormat."""
