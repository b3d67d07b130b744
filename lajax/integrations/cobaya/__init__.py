"""lajax as a sampler of Cobaya, which finds it through `lajax.get_cobaya_class`."""
