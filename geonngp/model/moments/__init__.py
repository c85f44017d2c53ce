"""The mean and the variance of a normal variable on its way back to the user's units, for each pixel and draw."""
