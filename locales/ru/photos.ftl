photo-size = Размер фото в пикселях: { $width } × { $height }.
