"""The chains of `sample`: `la_step` on the residuals of a frozen trend, with one shared cache."""
