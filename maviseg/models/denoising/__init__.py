"""What FLUX, SD3 and the U-Nets share."""
