"""Results as rows, a table and plots."""
