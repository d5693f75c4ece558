"""Any model as "rows in, predictions out", on a device or on the host."""
