"""Layer 2: a kernel matrix in the samplet basis; its pattern, values and adjoint."""
