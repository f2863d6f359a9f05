"""Which files there are, and where and when each was taken, from headers alone."""
