"""From images and codecs to measurements: sweeps, tasks, workers and the cache."""
