"""What the data showed: the fit, and what it determined. Nothing here calls the model."""
