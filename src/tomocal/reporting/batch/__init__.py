"""One page and one table for many scans."""
