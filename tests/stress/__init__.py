"""A seeded search for faults: random problems, held against dense for accuracy and for time.

`problems` draws a problem from a seed, `routes` lists what is asked of it, `dense` answers the
same, and `trial` judges. Only the package's public names are used.
"""
