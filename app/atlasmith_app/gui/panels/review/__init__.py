"""The sheet on which masks and registrations are checked by eye."""
