"""Steps, the cache of their results, and the executors that make them."""
