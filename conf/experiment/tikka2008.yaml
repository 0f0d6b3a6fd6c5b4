# @package _global_
# Tikka and Hollmén (2008): networks on SISAL's sparse set.
defaults:
  - tikka2008_network

selector:
  keep: sparse
  repeats: 100
