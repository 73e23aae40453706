"""Signs that a user's rows are copies, depend on each other or are spoiled."""
