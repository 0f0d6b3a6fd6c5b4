# @package _global_
# L-BFGS for short series, and Adam for long ones.
optimizer: auto
