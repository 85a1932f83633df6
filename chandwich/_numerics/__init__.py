"""Arrays in, arrays out: scales, derivatives, maxima and roots."""
