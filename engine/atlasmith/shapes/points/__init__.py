"""The mean of unordered point sets (Chui and Rangarajan 2001)."""
