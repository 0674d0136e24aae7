"""Readers and writers of images, tables, transforms, points and meshes."""
