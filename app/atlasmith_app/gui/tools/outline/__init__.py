"""The editor of regions, brain masks and lesion masks."""
