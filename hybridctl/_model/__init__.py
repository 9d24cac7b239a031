"""What the user states: the plant, its weights, profiles, limits and switching rules."""
