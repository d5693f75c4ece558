"""Single rows: put them into a table's form, attribute them, and draw them from batches."""
