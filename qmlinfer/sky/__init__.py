"""Maps, masks, noise, beams and transforms: arrays only."""
