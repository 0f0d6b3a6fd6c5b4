"""What a fit leaves, and how it forecasts. Nothing here needs torch."""
