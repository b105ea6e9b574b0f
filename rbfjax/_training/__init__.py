"""Training a dense model's centres, widths, weights and polynomial."""

from rbfjax._training.descent import train_state, train_step
from rbfjax._training.placement import place_centers
from rbfjax._training.train import train

__all__ = ["place_centers", "train", "train_state", "train_step"]
