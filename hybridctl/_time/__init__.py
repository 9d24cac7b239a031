"""Time stamps: read from a table's cells or a pandas index, and checked against the steps."""
