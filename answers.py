"""Earlier releases had a package of this name. `make fresh` deletes this file."""

from config.released import stand_in

stand_in(__file__, __name__)
