"""Single rows: putting them into a table's form, attributing them, and drawing them from batches."""
