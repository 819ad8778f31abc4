"""Plant models: validation, sampling, scaling, structural properties and uncertainty."""
