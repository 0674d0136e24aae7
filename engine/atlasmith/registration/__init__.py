"""Linear and diffeomorphic registration, transforms and resampling."""
