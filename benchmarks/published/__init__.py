"""lajax beside nautilus, on calibration problems that others published."""
