"""The opening of a short run: points that are chosen on Gaussian processes of the outputs."""
