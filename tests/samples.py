"""Small images with noise, and GDAL's and OME's own ways to write and read them."""

import warnings

import imagecodecs
import numpy as np
import ome_types
import rasterio
import tifffile

from support import noisy_image
from tvstokes_mpi import denoise

SHAPE = (45, 58)
PLACE = {"crs": "EPSG:32618", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}


def frames(*counts, dtype="u1", shape=SHAPE):
    planes = [noisy_image(shape, 0.05, n) * 200 + 10 * (n % 3) for n in range(int(np.prod(counts)))]
    return np.reshape(planes, (*counts, *shape)).clip(1, 254).astype(dtype)


def coloured(count=3, dtype="u1"):
    return np.ascontiguousarray(np.moveaxis(frames(count, dtype=dtype), 0, -1))


def assert_denoised(result, image, tolerance=0.51, **options):
    """Each of the planes, which come last, as if it were alone."""
    expected = denoise(image, stack_axis=list(range(image.ndim - 2)), stack_noise="separate", **options).image
    np.testing.assert_allclose(np.reshape(result, image.shape), expected, rtol=0, atol=tolerance)


def write_with_gdal(path, bands, **keywords):
    about = {"count": len(bands), "height": bands.shape[1], "width": bands.shape[2], "dtype": bands.dtype}
    file = rasterio.open(path, "w", driver="GTiff", **about | PLACE | keywords)
    file.write(bands)
    return file


def open_with_gdal(path):
    with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
        return rasterio.open(path)


def valid_ome(path):
    """The model of an OME-TIFF's XML, which must follow the schema."""
    return ome_types.from_xml(tifffile.tiffcomment(path), validate=True)


_MADE = bytes(imagecodecs.cms_profile("adobergb"))
PROFILE = _MADE[:24] + bytes(12) + _MADE[36:]  # without its date, which would differ between ranks
