"""The `lajax` command. Only `calibration` imports JAX, so everything else answers at once."""
