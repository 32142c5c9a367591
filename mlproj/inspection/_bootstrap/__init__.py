"""The bootstrap: resampling the arguments of a fit, refitting, and naming the estimates."""
