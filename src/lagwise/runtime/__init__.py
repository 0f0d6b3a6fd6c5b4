"""Where work runs, and who hears of it: threads, processes, Ray, progress and monitors."""
