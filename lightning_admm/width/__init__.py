"""Which channels of a network are tied, and what it takes to mask or remove them."""
