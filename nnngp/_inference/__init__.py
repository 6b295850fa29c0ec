"""From checked rows to posterior draws. Begin with `fitting.py`."""
