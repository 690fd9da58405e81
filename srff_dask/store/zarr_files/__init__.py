"""The files of zarr v3, made and checked without zarr: documents, chunks and checksums."""
