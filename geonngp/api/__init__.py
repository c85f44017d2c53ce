"""Private: the public functions and classes. They hold signatures and docstrings, and hand over."""
