"""Text tables, HTML pages and SVG charts. Imports nothing else of normocc."""
