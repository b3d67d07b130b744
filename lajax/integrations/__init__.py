"""lajax as a part of other programs. Each needs an optional extra."""
