"""Side-by-side experiments; run one with `python -m experiments configs/NAME.toml`."""
