"""A mission's products, for `init`: what each file is, and which belong together."""
