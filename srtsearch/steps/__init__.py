"""The public steps, which join the lower parts. `srtsearch` re-exports them."""
