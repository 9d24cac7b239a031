"""The closed loop: stepping a policy, checking it, and its result."""
