"""Preview images of garments on bodies, with their faults highlighted."""

from lobofit.preview.pictures import CLOTH, SKIN, Shape, draw, dressed, gif, png, sheet

__all__ = ["CLOTH", "SKIN", "Shape", "draw", "dressed", "gif", "png", "sheet"]
