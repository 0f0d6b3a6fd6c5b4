# @package _global_
# Tikka and Hollmén (2008): networks on SISAL's set of least validation error.
defaults:
  - tikka2008

selector:
  keep: best
