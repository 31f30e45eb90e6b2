"""From a configuration of source and stars to vis2, flux and centroid, with derivatives."""
