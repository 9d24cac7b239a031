"""The problem as one value, its cost, and the windows that a replanning run cuts from it."""
