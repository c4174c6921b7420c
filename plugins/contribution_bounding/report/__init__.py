"""The page for a run: self-contained, without scripts, and made of counts alone."""
