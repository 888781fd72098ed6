"""The searches for other valleys. They only propose points, and starts for members."""
