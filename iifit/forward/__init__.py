"""From parameters to squared visibilities, magnitudes and centroids."""
