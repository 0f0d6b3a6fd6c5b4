"""Time: frequencies, grids, zones, and putting rows on a grid."""
