"""Convolutional Gaussian process layers."""

from .convolution import Conv2d, ConvTranspose2d, DepthwiseConv2d

__all__ = ["Conv2d", "ConvTranspose2d", "DepthwiseConv2d"]
