"""Ways to see an input: as a sinogram, a stack of balls or a table. Each gives detections, and picks its fit."""
