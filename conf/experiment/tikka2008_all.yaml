# @package _global_
# Tikka and Hollmén (2008): networks on all lags.
defaults:
  - tikka2008_network
  - override /selector: none
