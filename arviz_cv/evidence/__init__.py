"""The integral of the density: by bridge sampling, or from the importance sample."""
