"""A model by its equations, and its lowering to a Problem."""
