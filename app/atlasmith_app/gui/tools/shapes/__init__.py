"""The view of a cluster's shapes."""
