"""Reading the draws that users bring from NumPyro, Stan, PyMC or a table."""
