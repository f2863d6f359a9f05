"""File formats that several products share, and the types that describe a product."""
