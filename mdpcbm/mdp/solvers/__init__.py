"""A file for each method, and `dispatch`, which chooses among them and has the answer proven."""
