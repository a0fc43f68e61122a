"""What running needs: checks of input, options, caches, files, workers and memory limits."""
