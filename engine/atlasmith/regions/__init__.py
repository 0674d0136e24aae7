"""Carrying, fusing and measuring outlines."""
