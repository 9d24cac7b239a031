"""Plants with no continuous input, whose states follow from their modes alone."""
