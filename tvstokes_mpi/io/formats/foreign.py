"""Formats that we know by their first bytes, but do not read."""

_SIGNATURES = (
    (0, (b"\x0e\x03\x13\x01",), "an HDF4 file"),
    (0, (b"CDF\x01", b"CDF\x02", b"CDF\x05"), "a NetCDF-3 file"),
    (0, (b"SIMPLE  =",), "a FITS file"),
    (344, (b"n+1\0", b"ni1\0"), "a NIfTI file"),
    (4, (b"n+2\0", b"ni2\0"), "a NIfTI file"),
    (128, (b"DICM",), "a DICOM file"),
    (0, (b"NRRD000",), "an NRRD file"),
    (0, (b"MATLAB 5.0",), "a MATLAB file older than version 7.3"),
    (0, (b"ZISRAWFILE",), "a CZI file"),
    (0, (b"\xda\xce\xbe\x0a",), "an ND2 file"),
    (0, (b"###CBF",), "a CBF file"),
    (0, (b"GIF87a", b"GIF89a"), "a GIF picture"),
    (8, (b"WEBP",), "a WebP picture"),
    (4, (b"jP  ",), "a JPEG 2000 picture"),
    (4, (b"ftyp",), "an HEIF, AVIF or MP4 file"),
    (0, (b"BM",), "a BMP picture"),
    (0, (b"PK\x03\x04",), "a ZIP archive, such as .npz or a zipped Zarr store"),
    (0, (b"\x1f\x8b",), "a gzip archive, such as NIfTI's .nii.gz or MRC's .map.gz"),
)


def name_of(start: bytes) -> str | None:
    """What a file that begins so is, with its article."""
    return next((name for offset, signatures, name in _SIGNATURES if start.startswith(signatures, offset)), None)
