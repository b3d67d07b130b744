"""A result as one HTML page, with its charts in inline SVG. It has no scripts and no links out."""
