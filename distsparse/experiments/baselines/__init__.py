"""The algorithms that the papers compare with. They are for the experiments, and no part of the product."""
