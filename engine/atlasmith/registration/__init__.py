"""Linear and deformable registration of prepared scans."""
