"""``distsparse solve``: another lasso of the moments that runs and sites have stored, without their rows."""
