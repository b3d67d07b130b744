"""Add evaluations until the emulator is accurate wherever the posterior has mass."""
