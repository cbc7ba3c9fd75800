photo-size = That photo is { $width } × { $height } pixels.
