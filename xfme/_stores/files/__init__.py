"""The files of a stored fit: their encoding, their checksums, and the record of a run."""
