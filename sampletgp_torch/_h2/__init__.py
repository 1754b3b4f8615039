"""H² matrices of a kernel on scattered points."""
