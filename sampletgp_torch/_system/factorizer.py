"""A name that pickled operators of format 1 refer to."""


class Factorizer:
    """It was pickled without any state."""
